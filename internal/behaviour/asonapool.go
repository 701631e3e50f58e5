package behaviour

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// These cases are of what a pool gives each transaction for itself: its locks, settings and temporary tables.

// exec sends a statement that has parameters.
func exec(ctx context.Context, tx Tx, query string, args ...any) error {
	if onPgx, ok := tx.(pgxTx); ok {
		return errOf(onPgx.Exec(ctx, query, args...))
	}
	return errOf(tx.(sqlTx).tx.ExecContext(ctx, query, args...))
}

// inOwnTx sends statements in a transaction of the stand-in's, and commits that.
func (s *dbSuite) inOwnTx(ctx context.Context, send func(Tx) error) error {
	tx, err := s.Begin(ctx, "", false)
	if err != nil {
		return err
	}
	defer tx.Rollback(ctx)
	if err := send(tx); err != nil {
		return err
	}
	return tx.Commit(ctx)
}

// credit adds 10 to the balance, and calls pause after it has read that.
func credit(ctx context.Context, tx Tx, lock string, pause func()) error {
	balance, err := tx.Int(ctx, "SELECT n FROM balance "+lock)
	pause()
	return errors.Join(err, exec(ctx, tx, "UPDATE balance SET n = $1", balance+10))
}

func (s *dbSuite) openAccount() {
	testdb.Exec(s, s.pool, "CREATE TABLE balance AS SELECT 0::bigint AS n")
}
func (s *dbSuite) balance() int { return testdb.Value[int](s, s.pool, "SELECT n FROM balance") }

var asOnAPoolCases = map[string]func(*dbSuite){
	"a row lock keeps out another goroutine, however long its holder pauses": func(s *dbSuite) {
		testdb.Slow(s)
		s.openAccount()
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			var other <-chan error
			return errors.Join(s.inOwnTx(ctx, func(tx Tx) error {
				return credit(ctx, tx, "FOR UPDATE", func() {
					other = aside(func() error {
						return s.inOwnTx(ctx, func(tx Tx) error { return credit(ctx, tx, "FOR UPDATE", func() {}) })
					})
					time.Sleep(6 * time.Second)
				})
			}), <-other)
		}))
		testdb.Equal(s, "balance", s.balance(), 20)
	},

	"a transaction that is handed to a goroutine is refused once another overlaps it": func(s *dbSuite) {
		s.openAccount()
		add := func(ctx context.Context, tx Tx, pause func()) error {
			return errors.Join(credit(ctx, tx, "FOR UPDATE", pause), tx.Commit(ctx))
		}
		s.refuses("used from two goroutines", func(ctx context.Context) error {
			first, second := s.nest(ctx), s.nest(ctx)
			return errors.Join(<-aside(func() error { return add(ctx, second, func() {}) }), <-aside(func() error { return add(ctx, first, func() {}) }))
		})
		for _, meanwhile := range []func(context.Context) error{
			func(ctx context.Context) error { return add(ctx, s.nest(ctx), func() {}) },
			func(ctx context.Context) error { return sent(s.Int(ctx, "UPDATE balance SET n = n + 10")) },
		} {
			s.refuses("used from two goroutines", func(ctx context.Context) error {
				tx, read, resume := s.nest(ctx), make(chan struct{}), make(chan struct{})
				other := aside(func() error { return add(ctx, tx, func() { close(read); <-resume }) })
				<-read
				testdb.Is(s, meanwhile(ctx), nil)
				close(resume)
				return <-other
			})
		}
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			tx := s.nest(ctx)
			return <-aside(func() error { return add(ctx, tx, func() {}) })
		}))
		testdb.Equal(s, "balance", s.balance(), 10)
	},

	"a local setting ends with its transaction, and does not hold beside it": func(s *dbSuite) {
		const unchanged = `SELECT (current_user <> 'pg_monitor' AND current_setting('statement_timeout') = '0'
			AND current_setting('TimeZone') <> 'Pacific/Nauru' AND concat(current_setting('app.tenant', true)) = '')::int`
		for query, args := range map[string][]any{
			"SET LOCAL ROLE pg_monitor":                  nil,
			"set local session authorization pg_monitor": nil,
			"SET LOCAL statement_timeout = '1h'":         nil,
			"SET LOCAL TIME ZONE 'Pacific/Nauru'":        nil,
			`/* a */ SET LOCAL "app".tenant TO 'a'; SET LOCAL log_statement = 'none'; SET LOCAL ROLE pg_monitor`: nil,
			"SELECT set_config($1, $2, true)":                          {"app.tenant", "a"},
			"SELECT pg_catalog.set_config('role', lower($1), $2)":      {"PG_MONITOR", true},
			"SELECT set_config($1::text, concat('a', 'b'), 't'::bool)": {"app.tenant"},
		} {
			testdb.Is(s, s.attempt(func(ctx context.Context) error {
				is := func(where string, want int64, ask func(context.Context, string) (int64, error)) {
					got, err := ask(ctx, unchanged)
					testdb.Is(s, err, nil)
					testdb.Equal(s, "unchanged "+where+" "+query, got, want)
				}
				defer is("after", 1, s.Int)
				return s.inOwnTx(ctx, func(tx Tx) error {
					defer is("in", 0, tx.Int)
					defer is("beside", 1, s.Int)
					return exec(ctx, tx, query, args...)
				})
			}), nil)
		}
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			err := sent(s.Int(ctx, "SELECT length(set_config('role', 'pg_monitor', true))"))
			same, askErr := s.Int(ctx, unchanged)
			testdb.Equal(s, "unchanged after one statement", same, 1)
			return errors.Join(err, askErr)
		}), nil)
		s.refuses("whose name cannot be told", func(ctx context.Context) error {
			return s.inOwnTx(ctx, func(tx Tx) error { return exec(ctx, tx, "SELECT set_config('app.' || $1, 'a', true)", "tenant") })
		})
	},

	"a temporary table ends with its transaction": func(s *dbSuite) {
		load := func(ctx context.Context, onCommit string) (err error) {
			for _, rows := range []int{2, 2, 1} {
				err = errors.Join(err, s.inOwnTx(ctx, func(tx Tx) error {
					return exec(ctx, tx, fmt.Sprintf(`CREATE TEMP TABLE IF NOT EXISTS "Chunk" (item text) ON COMMIT %s;
						INSERT INTO "Chunk" SELECT generate_series(1, %d); INSERT INTO orders (item) TABLE "Chunk"`, onCommit, rows))
				}))
			}
			return err
		}
		testdb.Is(s, s.attempt(func(ctx context.Context) error { return load(ctx, "DROP") }), nil)
		s.refuses("use ON COMMIT DROP", func(ctx context.Context) error { return load(ctx, "DELETE ROWS") })
		testdb.Rows(s, s.pool, 5, 1)
	},

	"a cursor that has outlasted its transaction fails the attempt when it is declared again": func(s *dbSuite) {
		s.refuses("CLOSE it before", func(ctx context.Context) error {
			declare := func(tx Tx) error { return exec(ctx, tx, "DECLARE c CURSOR FOR SELECT 1") }
			_, _ = s.inOwnTx(ctx, declare), s.inOwnTx(ctx, declare)
			return s.insert(ctx)
		})
	},

	"a call whose deadline passes while it waits for another goroutine fails the attempt": func(s *dbSuite) {
		s.refuses("wait for the attempt's one connection", func(ctx context.Context) error {
			tx := s.nest(ctx)
			defer tx.Rollback(ctx)
			impatient, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
			defer cancel()
			return <-aside(func() error { return s.insert(impatient) })
		})
	},

	"a session's advisory lock, and the end of the transaction as text, are refused before they are sent": func(s *dbSuite) {
		for query, refusal := range map[string]string{
			"SELECT pg_advisory_lock(1)": "pg_advisory_xact_lock inside Begin", "SELECT PG_TRY_ADVISORY_LOCK_SHARED (1, 2)": "pg_advisory_xact_lock inside Begin",
			"COMMIT": "as text", "SELECT 1; end": "as text", "-- undo\nROLLBACK": "as text", "BEGIN": "as text", "SAVEPOINT a": "needs a transaction",
		} {
			s.refuses(refusal, func(ctx context.Context) error { return sent(s.Int(ctx, query)) })
		}
		testdb.Says(s, s.Own(s.Context(), func(ctx context.Context, own Tx) error {
			_ = errors.Join(s.insert(ctx), exec(ctx, own, "COMMIT"))
			return nil
		}), "as text")
		testdb.Equal(s, "locks", testdb.Locks(s, s.pool), 0)
		testdb.Rows(s, s.pool, 0, 0)
		testdb.Is(s, s.inOwnTx(s.Context(), func(tx Tx) error {
			return exec(s.Context(), tx, "SELECT pg_advisory_lock(1), pg_advisory_unlock(1)") // outside an attempt
		}), nil)
	},

	"a mutex that is unlocked in AfterAttempt loses no update, and is not left locked": func(s *dbSuite) {
		s.openAccount()
		var mu sync.Mutex
		request := func(key string, outcome error) int {
			return post(s.Context(), s.behind(idemhttp.Config{}, func(ctx context.Context) error {
				mu.Lock()
				defer pgidem.AfterAttempt(ctx, func(context.Context, error) { mu.Unlock() })
				return errors.Join(s.inOwnTx(ctx, func(tx Tx) error { return credit(ctx, tx, "", func() {}) }), outcome)
			}), key, "").Code
		}
		testdb.Equal(s, "status", request("failed", errWork), http.StatusInternalServerError)
		Together(4, func(client int) {
			for range 50 {
				key := testdb.Name()
				if client == 0 {
					key = ""
				}
				testdb.Equal(s, "status", request(key, nil), http.StatusCreated)
			}
		})
		testdb.Equal(s, "balance", s.balance(), 2000)
	},

	"the advice on deferred constraints leaves them deferred": func(s *dbSuite) {
		testdb.Exec(s, s.pool, "ALTER TABLE orders ADD UNIQUE (item) DEFERRABLE INITIALLY DEFERRED")
		advice := testdb.Snippet(s, "docs/existing-code.md", "SAVEPOINT")
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			checked := func(query string) error {
				return s.inOwnTx(ctx, func(tx Tx) error {
					testdb.Is(s, exec(ctx, tx, query), nil)
					return exec(ctx, tx, advice)
				})
			}
			testdb.Is(s, checked(insertOrder), nil)
			testdb.Equal(s, "SQLSTATE", SQLState(checked(insertOrder)), "23505")
			return checked(insertOrder + "; DELETE FROM orders WHERE id = 1")
		}), nil)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"a transaction that was begun without the context refuses a statement that has it": func(s *dbSuite) {
		s.refuses("begun without that context", func(ctx context.Context) error {
			return s.inOwnTx(context.Background(), func(tx Tx) error { return errOf(Create(ctx, tx)) })
		})
		testdb.Rows(s, s.pool, 0, 0)

		earlier := s.nest(s.Context())
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			write := func(tx Tx) error { return errOf(Create(ctx, tx)) }
			return errors.Join(s.inOwnTx(pgidem.Detach(ctx), write), write(earlier), earlier.Commit(ctx), errWork)
		}), errWork)
		testdb.Rows(s, s.pool, 3, 0)
	},

	"a stand-in on a second pool of the same database is refused, on either driver": func(s *dbSuite) {
		url := s.pool.Config().ConnString()
		for _, connect := range []Connect{SQLService("pgx"), PgxService} {
			other := connect(s.T, testdb.WithParam(url, "search_path", "public"))
			s.refuses("pgidem.Detach", func(ctx context.Context) error { return errOf(other.Int(ctx, insertOrder)) })
			testdb.Is(s, s.attempt(func(ctx context.Context) error { return errOf(other.Int(pgidem.Detach(ctx), insertOrder)) }), nil)
		}
		testdb.Rows(s, s.pool, 2, 2)
	},
}
