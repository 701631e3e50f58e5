package behaviour

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// These cases are of statements that are sent while another transaction is open.

// sent is the error of Int for a statement that may select nothing.
func sent(_ int64, err error) error {
	if errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	return err
}

// undoers are the ways to call beside within a part of tx that is then undone.
var undoers = map[string]func(ctx context.Context, tx Tx, beside func() error) error{
	"a savepoint sent as text": func(ctx context.Context, tx Tx, beside func() error) error {
		return errors.Join(sent(tx.Int(ctx, "SAVEPOINT sp")), beside(), sent(tx.Int(ctx, "ROLLBACK TO SAVEPOINT sp")))
	},
	"an inner Do": func(ctx context.Context, tx Tx, beside func() error) (err error) {
		_, _ = tx.Do(ctx, key, nil, func(context.Context, Tx) (Order, error) { err = beside(); return Order{}, errWork })
		return err
	},
	"pgx's Begin": func(ctx context.Context, tx Tx, beside func() error) error {
		inner, err := tx.(pgxTx).Begin(ctx)
		if err != nil {
			return err
		}
		return errors.Join(beside(), inner.Rollback(ctx))
	},
}

// undoing checks that fn, which undoes query, is kept only if query writes nothing.
func (s *dbSuite) undoing(name string, fn func(ctx context.Context, own Tx, query string) error) {
	for query, writes := range map[string]bool{
		insertOrder: true, "SELECT add_job(1)": true, "/* a */ INSERT INTO jobs /* b */ SELECT 1": true,
		"WITH new AS (INSERT INTO jobs VALUES (1)) SELECT 1": true, "SELECT n FROM jobs FOR UPDATE": true,
		"SELECT n FROM jobs": false, "WITH old AS (TABLE jobs) SELECT n FROM old": false, "DELETE FROM jobs WHERE n < 0": false,
	} {
		err := s.Own(s.Context(), func(ctx context.Context, own Tx) error {
			testdb.Is(s, s.insert(ctx), nil)
			_ = fn(ctx, own, query) // the attempt must not depend on a caller who looks
			return nil
		})
		if writes != (err != nil) || writes && !strings.Contains(err.Error(), "also undid a write") {
			s.Errorf("%s, around %s: error = %v", name, query, err)
		}
	}
	testdb.Rows(s, s.pool, 3, 3)
	testdb.Exec(s, s.pool, "DELETE FROM orders; DELETE FROM pgidem.keys")
}

var besideCases = map[string]func(*dbSuite){
	"a rollback undoes another transaction's statement": func(s *dbSuite) {
		testdb.Exec(s, s.pool, `CREATE TABLE jobs AS SELECT 1 AS n;
			CREATE FUNCTION add_job(int) RETURNS int LANGUAGE sql AS 'INSERT INTO jobs VALUES ($1) RETURNING n'`)
		s.undoing("Begin, with DB beside it", func(ctx context.Context, _ Tx, query string) error {
			tx := s.nest(ctx)
			return errors.Join(sent(s.Int(ctx, query)), tx.Rollback(ctx))
		})
		s.undoing("Begin, with fn's transaction beside it", func(ctx context.Context, own Tx, query string) error {
			tx := s.nest(ctx)
			return errors.Join(sent(own.Int(ctx, query)), tx.Rollback(ctx))
		})
		bare, err := s.Bare(s.Context())
		testdb.Must(s, errors.Join(err, bare.Rollback(s.Context())))
		for name, undo := range undoers {
			if _, onPgx := bare.(pgxTx); !onPgx && name == "pgx's Begin" {
				continue
			}
			s.undoing(name+" in fn's transaction", func(ctx context.Context, own Tx, query string) error {
				return undo(ctx, own, func() error { return sent(s.Int(ctx, query)) })
			})
			s.undoing(name+" in a transaction of DB's", func(ctx context.Context, _ Tx, query string) error {
				tx, err := s.Begin(ctx, "", false)
				testdb.Must(s, err)
				return errors.Join(undo(ctx, tx, func() error { return sent(s.Int(ctx, query)) }), tx.Commit(ctx))
			})
		}
	},

	"a local setting is refused while a later transaction is open, in a newer savepoint too": func(s *dbSuite) {
		for _, first := range []string{"SELECT 1", "SAVEPOINT sp"} {
			s.refuses("while a later one is open", func(ctx context.Context) error {
				earlier, later := s.nest(ctx), s.nest(ctx)
				err := errors.Join(sent(earlier.Int(ctx, first)), sent(earlier.Int(ctx, "SET LOCAL ROLE pg_monitor")))
				return errors.Join(err, later.Commit(ctx), earlier.Commit(ctx))
			})
		}
	},

	"where Postgres cannot say whether a statement wrote, it counts as a write": func(s *dbSuite) {
		for _, commit := range []bool{true, false} {
			err := s.attempt(func(ctx context.Context) error {
				_, err := s.Int(ctx, "SELECT length(set_config('citus.version', '13', true))") // by which Citus is known
				tx := s.nest(ctx)
				err = errors.Join(err, sent(s.Int(ctx, "SELECT 1")))
				if commit {
					return errors.Join(err, tx.Commit(ctx))
				}
				return errors.Join(err, tx.Rollback(ctx))
			})
			testdb.Equal(s, fmt.Sprint("it is kept: ", err), err == nil, commit)
		}
		testdb.Rows(s, s.pool, 1, 1)
	},

	"a role that may not read pg_locks has every statement count as a write": func(s *dbSuite) {
		role := testdb.Name()
		testdb.Exec(s, s.pool, "CREATE ROLE "+role+"; GRANT USAGE ON SCHEMA pgidem TO "+role+"; GRANT ALL ON orders, pgidem.keys TO "+role+
			"; REVOKE SELECT ON pg_locks FROM PUBLIC")
		s.Cleanup(func() { testdb.Exec(s, s.pool, "DROP OWNED BY "+role+"; DROP ROLE "+role) })
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			_, err := s.Int(ctx, "SELECT length(set_config('role', '"+role+"', true))")
			tx := s.nest(ctx)
			return errors.Join(err, s.insert(ctx), tx.Commit(ctx))
		}))
		testdb.Rows(s, s.pool, 2, 1)
	},

	"writes that take no transaction id": func(s *dbSuite) {
		at := s.pool.Config().ConnConfig
		testdb.Exec(s, s.pool, fmt.Sprintf(`CREATE EXTENSION postgres_fdw;
			CREATE SERVER same FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '%s', port '%d', dbname '%s');
			CREATE USER MAPPING FOR CURRENT_USER SERVER same OPTIONS (user '%s', password '%s');
			CREATE FOREIGN TABLE abroad (item text) SERVER same OPTIONS (table_name 'orders')`,
			"127.0.0.1", testdb.Value[int](s, s.pool, "SELECT current_setting('port')::int"), at.Database, at.User, at.Password))
		for _, query := range []string{
			"INSERT INTO abroad VALUES ('tea')", "/* a */ NOTIFY jobs", "DO $$ BEGIN NOTIFY jobs; END $$", "SELECT 1 FROM pg_notify('jobs', '')",
		} {
			testdb.Says(s, s.attempt(func(ctx context.Context) error {
				tx := s.nest(ctx)
				return errors.Join(sent(s.Int(ctx, query)), tx.Rollback(ctx))
			}), "also undid a write")
		}
		testdb.Rows(s, s.pool, 0, 0)
	},

	"a transaction is not idle during its statement": func(s *dbSuite) {
		testdb.Slow(s)
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			tx := s.nest(ctx)
			other := aside(func() error { return s.insert(ctx) })
			testdb.Exec(s, s.pool, "SELECT pg_sleep(0.2)") // nothing shows that the other has begun to wait
			return errors.Join(sent(tx.Int(ctx, "SELECT 1 FROM pg_sleep(10.3)")), tx.Rollback(ctx), <-other)
		}))
		testdb.Rows(s, s.pool, 1, 1)
	},

	"beside a transaction that has failed or is read-only": func(s *dbSuite) {
		begin := func(ctx context.Context) error { _, err := s.Begin(ctx, "", false); return err }
		for _, c := range []struct {
			readOnly bool
			beside   func(context.Context) error
		}{{true, s.insert}, {false, s.insert}, {false, begin}} {
			testdb.Says(s, s.attempt(func(ctx context.Context) error {
				tx, err := s.Begin(ctx, "", c.readOnly)
				testdb.Must(s, err)
				// Until then, neither a read nor a failure beside it does any harm.
				testdb.Says(s, sent(s.Int(ctx, "SELECT 1/0")), "division by zero")
				testdb.Is(s, errors.Join(sent(s.Int(ctx, "SELECT 1")), sent(tx.Int(ctx, "SELECT 1"))), nil)
				if !c.readOnly {
					_, _ = tx.Int(ctx, "SELECT 1/0")
				}
				_, _ = c.beside(ctx), tx.Rollback(ctx)
				return nil
			}), "beside a transaction that has failed or is read-only")
		}
		testdb.Rows(s, s.pool, 0, 0)
	},

	"a transaction that waits for another goroutine's statement fails the attempt": func(s *dbSuite) {
		testdb.Slow(s)
		s.refuses("has waited 10s", func(ctx context.Context) error {
			tx := s.nest(ctx)
			defer tx.Rollback(ctx)
			return <-aside(func() error { return s.insert(ctx) })
		})
		testdb.Rows(s, s.pool, 0, 0)
	},

	"a lock that is taken beside a transaction does not vanish with its rollback": func(s *dbSuite) {
		for _, query := range []string{"SELECT 1 FROM pg_advisory_xact_lock(1)", "SELECT pg_try_advisory_xact_lock_shared(1)::int", "LOCK TABLE orders IN SHARE MODE"} {
			testdb.Says(s, s.Own(s.Context(), func(ctx context.Context, own Tx) error {
				tx := s.nest(ctx)
				return errors.Join(sent(own.Int(ctx, query)), tx.Rollback(ctx))
			}), "also undid a write or a lock")
		}
		testdb.Rows(s, s.pool, 0, 0)
	},

	"a retry after 40001 needs a new snapshot": func(s *dbSuite) {
		for _, level := range []pgx.TxIsoLevel{pgx.RepeatableRead, pgx.Serializable, pgx.ReadCommitted} {
			var retry error
			err := s.attempt(func(ctx context.Context) error {
				tx := s.nest(ctx)
				testdb.Equal(s, "SQLSTATE", SQLState(sent(tx.Int(ctx, "DO $$BEGIN RAISE serialization_failure; END$$"))), "40001")
				testdb.Is(s, tx.Rollback(ctx), nil)
				if tx, retry = s.Begin(ctx, level, false); retry == nil {
					return tx.Commit(ctx)
				}
				return nil
			}, pgidem.WithIsolation(level))
			if level == pgx.ReadCommitted { // where each statement has one
				testdb.Is(s, errors.Join(retry, err), nil)
				continue
			}
			testdb.Says(s, err, "needs a new snapshot")
			testdb.Says(s, retry, "needs a new snapshot")
			testdb.Equal(s, "a loop would go on", SQLState(retry) == "40001", false)
		}
		testdb.Rows(s, s.pool, 0, 1)
	},

	"what is beside nothing costs no round trip": func(s *dbSuite) {
		s, proxy := s.proxied()
		costs := func(ctx context.Context) map[string]int64 {
			trips := map[string]int64{}
			for name, call := range map[string]func() error{
				"a statement": func() error { return s.insert(ctx) },
				"a commit":    func() error { return s.nest(ctx).Commit(ctx) },
				"a rollback":  func() error { return s.nest(ctx).Rollback(ctx) },
			} {
				trips[name] = proxy.TripsOf(func() { testdb.Must(s, call()) })
			}
			return trips
		}
		onPool := costs(s.Context())
		onPool["a commit"]-- // its release goes with the next savepoint
		testdb.Must(s, s.Own(s.Context(), func(ctx context.Context, _ Tx) error {
			testdb.Is(s, s.insert(ctx), nil) // so that no Begin takes the savepoint that was sent ahead
			for i := range 2 {
				testdb.Equal(s, fmt.Sprintf("round trips after %d writes beside a transaction", i), costs(ctx), onPool)
				tx := s.nest(ctx)
				testdb.Is(s, errors.Join(s.insert(ctx), tx.Commit(ctx)), nil)
			}
			return nil
		}))
	},
}
