package behaviour

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// TestDB runs the tests of what stands in for a pool.
func TestDB(t *testing.T, connect Connect) {
	runDBCases(t, connect, merged(dbCases, besideCases, asOnAPoolCases, rowsCases, lateCases, hookCases, tripCases, overloadCases, lookupCases, sealedCases,
		atCommitCases, interruptedCases))
}

func runDBCases(t *testing.T, connect Connect, cases map[string]func(*dbSuite)) {
	for name, test := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			connString := testdb.URL(t)
			s := &dbSuite{T: t, Service: connect(t, connString), connect: connect, pool: testdb.Connect(t, connString)}
			Bounded(t, func() { test(s) })
		})
	}
}

type dbSuite struct {
	*testing.T
	Service
	connect Connect
	pool    *pgxpool.Pool
}

// attempt runs fn under a new key.
func (s *dbSuite) attempt(fn func(context.Context) error, opts ...pgidem.Option) error {
	return s.Service.Run(s.Context(), named(testdb.Name()), fn, opts...)
}

func (s *dbSuite) insert(ctx context.Context) error {
	_, err := s.Int(ctx, insertOrder)
	return err
}

// nest begins a transaction and inserts an order in it.
func (s *dbSuite) nest(ctx context.Context) Tx {
	s.Helper()
	tx, err := s.Begin(ctx, "", false)
	testdb.Must(s, err)
	_, err = Create(ctx, tx)
	testdb.Must(s, err)
	return tx
}

// refuses checks that fn gets an error with that text, and that its attempt fails although it goes on.
func (s *dbSuite) refuses(text string, fn func(context.Context) error, opts ...pgidem.Option) {
	s.Helper()
	testdb.Says(s, s.attempt(func(ctx context.Context) error {
		testdb.Is(s, s.insert(ctx), nil)
		testdb.Says(s, fn(ctx), text)
		return nil
	}, opts...), text)
}

const threeRows = "SELECT generate_series(1, 3)"

var dbCases = map[string]func(*dbSuite){
	"it joins an attempt, and is the pool outside": func(s *dbSuite) {
		testdb.Must(s, s.insert(s.Context()))
		testdb.Must(s, s.nest(s.Context()).Commit(s.Context()))
		testdb.Rows(s, s.pool, 2, 0)

		run := func(ctx context.Context, key pgidem.Key, fn func(context.Context) error) error {
			return s.Service.Run(ctx, key, fn)
		}
		for name, call := range map[string]func(context.Context, pgidem.Key, func(context.Context) error) error{"Run": run, "Do": s.Do} {
			var late context.Context
			for _, want := range []error{errWork, nil, nil} {
				testdb.Is(s, call(s.Context(), named(name), func(ctx context.Context) error {
					late = context.WithoutCancel(ctx)
					return errors.Join(s.insert(ctx), want)
				}), want)
				if want != nil {
					s.hasEnded(late)
				}
			}
			testdb.Is(s, s.insert(late), nil)
		}
		testdb.Rows(s, s.pool, 6, 2)
	},

	"an audit row and another database outlive the rollback": func(s *dbSuite) {
		elsewhere := testdb.URL(s)
		other := s.connect(s.T, elsewhere)
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			_, err := other.Int(ctx, insertOrder)
			testdb.Is(s, errors.Join(err, s.insert(ctx), s.insert(pgidem.Detach(ctx))), nil)
			// From inside an attempt on the other database, it still finds its own.
			testdb.Is(s, other.Do(ctx, key, s.insert), nil)
			return errWork
		}), errWork)
		testdb.Rows(s, s.pool, 1, 0)
		testdb.Rows(s, testdb.Connect(s, elsewhere), 1, 1)
	},

	"Begin nests": func(s *dbSuite) {
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			testdb.Is(s, s.nest(ctx).Rollback(ctx), nil)
			kept := s.nest(ctx)
			testdb.Is(s, kept.Commit(ctx), nil)
			if _, err := Create(ctx, kept); err == nil || kept.Rollback(ctx) == nil {
				s.Error("a transaction works after its commit")
			}
			testdb.Rows(s, s.pool, 0, 0)

			failed := s.nest(ctx)
			_, _ = failed.Int(ctx, "SELECT 1/0")
			testdb.Is(s, failed.Commit(ctx), pgx.ErrTxCommitRollback)

			brief, cancel := context.WithCancel(ctx)
			abandoned := s.nest(brief)
			cancel()
			_ = abandoned.Rollback(brief) // database/sql may have got there first
			testdb.Eventually(s, "it is rolled back", func() bool {
				n, _ := s.Int(ctx, "SELECT count(*) FROM orders")
				return n == 1
			})

			testdb.Is(s, s.Do(ctx, key, s.insert), nil)
			return s.insert(ctx)
		}))
		testdb.Rows(s, s.pool, 3, 2)
	},

	"Begin gives what it is asked for, or fails": func(s *dbSuite) {
		s.refuses(`asks for "serializable", but the attempt that it would join is at "repeatable read"`, func(ctx context.Context) error {
			return errOf(s.Begin(ctx, pgx.Serializable, false))
		}, pgidem.WithIsolation(pgx.RepeatableRead))
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			tx, err := s.Begin(ctx, pgx.RepeatableRead, true)
			testdb.Must(s, err)
			_, err = Create(ctx, tx)
			testdb.Equal(s, "SQLSTATE", SQLState(err), "25006")
			testdb.Is(s, tx.Rollback(ctx), nil)
			tx, err = s.Begin(ctx, pgx.ReadCommitted, true)
			testdb.Must(s, err)
			return errors.Join(tx.Commit(ctx), s.insert(ctx))
		}, pgidem.WithIsolation(pgx.RepeatableRead)))
		// Such a transaction may lock a row and then read others, which an old snapshot would hide.
		s.refuses("pgx.Serializable", func(ctx context.Context) error {
			return errOf(s.Begin(ctx, pgx.ReadCommitted, false))
		}, pgidem.WithIsolation(pgx.RepeatableRead))
		testdb.Rows(s, s.pool, 1, 1)
	},

	"READ COMMITTED is refused where the database's default is REPEATABLE READ": func(s *dbSuite) {
		testdb.Exec(s, s.pool, "ALTER DATABASE "+s.pool.Config().ConnConfig.Database+" SET default_transaction_isolation = 'repeatable read'")
		s.Service = s.connect(s.T, s.pool.Config().ConnString())
		for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.ReadUncommitted} {
			s.refuses("pgx.Serializable", func(ctx context.Context) error { return errOf(s.Begin(ctx, level, false)) })
		}
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			return s.transact(ctx, pgx.ReadCommitted)
		}, pgidem.WithIsolation(pgx.Serializable)), nil)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"nothing is lost or kept in silence": func(s *dbSuite) {
		for want, fn := range map[string]func(context.Context) error{
			"neither committed nor rolled back": func(ctx context.Context) error { s.nest(ctx); return nil },
			"also undid a write": func(ctx context.Context) error {
				tx := s.nest(ctx)
				return errors.Join(s.insert(ctx), tx.Rollback(ctx))
			},
			"before one that began after it": func(ctx context.Context) error {
				first, second := s.nest(ctx), s.nest(ctx)
				_, _ = first.Commit(ctx), second.Rollback(ctx)
				return nil
			},
			"aborted the transaction (SQLSTATE 22012)": func(ctx context.Context) error {
				_, _ = s.Int(ctx, "SELECT 1/0")
				return nil
			},
		} {
			ctx, cancel := context.WithCancel(s.Context())
			testdb.Says(s, s.Service.Run(ctx, named(want), fn), want)
			cancel()
		}
		testdb.Rows(s, s.pool, 0, 0)

		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			tx := s.nest(ctx)
			_, err := s.Int(ctx, "-- name: Count :one\nSELECT count(*) FROM orders")
			testdb.Is(s, errors.Join(err, tx.Rollback(ctx)), nil)
			tx = s.nest(ctx)
			return errors.Join(s.insert(ctx), tx.Commit(ctx))
		}))
		testdb.Rows(s, s.pool, 2, 1)
	},

	"goroutines go one at a time": func(s *dbSuite) {
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			Together(24, func(i int) {
				switch i % 4 {
				case 0:
					testdb.Is(s, s.insert(ctx), nil)
				case 1:
					testdb.Is(s, s.nest(ctx).Commit(ctx), nil)
				case 2:
					testdb.Is(s, s.nest(ctx).Rollback(ctx), nil)
				default:
					next, closeRows, err := s.Query(ctx, threeRows)
					testdb.Must(s, err)
					testdb.Equal(s, "rows", []bool{next(), next(), next(), next()}, []bool{true, true, true, false})
					testdb.Is(s, closeRows(), nil)
				}
			})
			return nil
		}))
		testdb.Rows(s, s.pool, 12, 1)
	},

	"a goroutine that fn leaves behind": func(s *dbSuite) {
		started, inAttempt := make(chan struct{}), make(chan int64)
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			go func() {
				total := int64(0)
				for joined := int64(1); joined == 1; total += joined { // until it has the pool, after the commit
					var err error
					joined, err = s.Int(context.WithoutCancel(ctx), "SELECT (pg_current_xact_id_if_assigned() IS NOT NULL)::int")
					testdb.Is(s, err, nil)
					if total == 0 {
						close(started)
					}
				}
				inAttempt <- total
			}()
			<-started
			return s.insert(ctx)
		}))
		testdb.Equal(s, "it joined the attempt", <-inAttempt > 0, true)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"a query behind the same goroutine's open rows": func(s *dbSuite) {
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			_, closeRows, err := s.Query(ctx, threeRows)
			testdb.Must(s, err)
			return errors.Join(s.insert(ctx), closeRows(), s.insert(ctx))
		}))
		testdb.Rows(s, s.pool, 2, 1)
	},
}
