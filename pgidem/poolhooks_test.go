package pgidem_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type tenantKey struct{}

func as(ctx context.Context, tenant string) context.Context {
	return context.WithValue(ctx, tenantKey{}, tenant)
}

// tenantHooks set the tenant of each call's context, as pools do in two ways.
var tenantHooks = map[string]func(*pgxpool.Config){
	"AfterRelease resets it": func(c *pgxpool.Config) {
		c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (_ bool, err error) {
			if tenant, ok := ctx.Value(tenantKey{}).(string); ok {
				_, err = conn.Exec(ctx, "SELECT set_config('app.tenant', $1, false)", tenant)
			}
			return true, err
		}
		c.AfterRelease = func(conn *pgx.Conn) bool {
			_, err := conn.Exec(context.Background(), "RESET ALL")
			return err == nil
		}
	},
	"the hook remembers it": func(c *pgxpool.Config) {
		c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (_ bool, err error) {
			tenant, _ := ctx.Value(tenantKey{}).(string)
			if data := conn.PgConn().CustomData(); data["tenant"] != tenant {
				data["tenant"] = tenant
				_, err = conn.Exec(ctx, "SELECT set_config('app.tenant', $1, false)", tenant)
			}
			return true, err
		}
	},
}

func TestEachCallHasItsOwnTenant(t *testing.T) {
	t.Parallel()
	errFailed := errors.New("failed")
	for name, hooks := range tenantHooks {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			pool := testdb.New(t, hooks, testdb.Conns(1))
			db := pgidem.NewDB(pool)
			sees := func(ctx context.Context, on testdb.DB, want string) {
				t.Helper()
				var got string
				testdb.Is(t, on.QueryRow(ctx, "SELECT concat(current_setting('app.tenant', true))").Scan(&got), nil)
				testdb.Equal(t, "tenant", got, want)
			}
			// The result is stored under the context of the middleware, which has no tenant.
			testdb.Exec(t, pool, "ALTER TABLE pgidem.keys ADD CHECK (concat(current_setting('app.tenant', true)) = '')")

			testdb.Is(t, behaviour.Serve(t.Context(), idemhttp.Middleware, pool, func(ctx context.Context) error {
				a, b := as(ctx, "a"), as(ctx, "b")
				sees(a, db, "a")
				sees(ctx, db, "")
				tx, err := db.Begin(b)
				testdb.Must(t, err)
				sees(a, tx, "b")
				sees(a, db, "a")
				testdb.Is(t, tx.Rollback(b), nil)
				sees(a, db, "a")
				sees(a, idemhttp.Tx(ctx), "")
				testdb.Equal(t, "idle timeout", testdb.Value[string](t, idemhttp.Tx(ctx), "SHOW idle_in_transaction_session_timeout"), "1min")

				_, err = pgidem.Do(ctx, idemhttp.Tx(ctx), key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
					_, err := db.Exec(as(ctx, "b"), "SELECT 1/0")
					return 0, err
				})
				testdb.Says(t, err, "division by zero")
				sees(b, db, "b")
				return nil
			}), nil)

			switchAndFail := func(ctx context.Context, _ pgx.Tx) (int, error) {
				sees(as(ctx, "b"), db, "b")
				return 0, errFailed
			}
			_, err := pgidem.Run(t.Context(), pool, key, nil, switchAndFail)
			testdb.Is(t, err, errFailed)
			sees(as(t.Context(), "b"), pool, "b")

			testdb.Is(t, pgx.BeginFunc(t.Context(), db, func(tx pgx.Tx) error {
				_, err := pgidem.Do(t.Context(), tx, key, nil, switchAndFail)
				sees(t.Context(), tx, "")
				return err
			}), errFailed)
			sees(as(t.Context(), "b"), pool, "b")
		})
	}
}

func TestAHookThatFailsInAnAttemptFailsIt(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, testdb.Mode(pgx.QueryExecModeExec), func(c *pgxpool.Config) {
		c.AfterRelease = func(conn *pgx.Conn) bool {
			_, err := conn.Exec(context.Background(), "DISCARD ALL")
			return err == nil
		}
	})
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
		_, _ = pgidem.NewDB(pool).Exec(ctx, "INSERT INTO orders (item) VALUES ('tea')")
		return 0, nil
	})
	testdb.Says(t, err, "cannot send DISCARD ALL")
	testdb.Rows(t, pool, 0, 0)
}

func TestHooksDoNotRunOverALocalSetting(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, tenantHooks["AfterRelease resets it"])
	db := pgidem.NewDB(pool)
	const setTenant, refusal = "SET LOCAL app.tenant = 'a'", "would run while a transaction has a local setting"
	run := func(fn func(context.Context, pgx.Tx)) error {
		_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: testdb.Name()}, nil, func(ctx context.Context, tx pgx.Tx) (int, error) {
			fn(ctx, tx)
			return 0, nil
		})
		return err
	}
	readBeside := func(ctx context.Context, tx pgx.Tx) {
		testdb.Exec(t, tx, setTenant)
		_, _ = db.Exec(ctx, "SELECT 1")
	}
	testdb.Says(t, run(readBeside), refusal)
	testdb.Says(t, run(func(ctx context.Context, _ pgx.Tx) {
		_ = pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { readBeside(ctx, tx); return nil })
	}), refusal)
	testdb.Says(t, pgx.BeginFunc(t.Context(), db, func(tx pgx.Tx) error {
		testdb.Exec(t, tx, setTenant)
		_, err := pgidem.Do(t.Context(), tx, key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
			_, _ = db.Exec(ctx, "SELECT 1")
			return 0, nil
		})
		return err
	}), refusal)
	testdb.Is(t, run(func(ctx context.Context, _ pgx.Tx) {
		for range 2 {
			testdb.Is(t, pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return exec(setTenant)(ctx, tx) }), nil)
		}
	}), nil)
}

func TestABareTransactionIsRefusedOnAFullPool(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, tenantHooks["the hook remembers it"], testdb.Conns(1))
	behaviour.Bounded(t, func() {
		_, err := pgidem.Do(t.Context(), begin(t, pool), key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
			_, err := pgidem.NewDB(pool).Exec(ctx, "SELECT 1")
			return 0, err
		})
		testdb.Says(t, err, "DB.Begin")
	})
}

func TestRowsThatOutliveTheAttemptAreNotScannedWithOtherTypes(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, func(c *pgxpool.Config) {
		c.AfterConnect = func(_ context.Context, conn *pgx.Conn) error {
			conn.TypeMap().RegisterType(&pgtype.Type{Name: "timestamp", OID: pgtype.TimestampOID, Codec: &pgtype.TimestampCodec{ScanLocation: time.Local}})
			return nil
		}
	})
	var builtIn, registered pgx.Row
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, tx pgx.Tx) (int, error) {
		builtIn, registered = tx.QueryRow(ctx, "SELECT now()"), tx.QueryRow(ctx, "SELECT now()::timestamp")
		return 0, nil
	})
	testdb.Is(t, errors.Join(err, builtIn.Scan(new(time.Time))), nil)
	testdb.Says(t, registered.Scan(new(time.Time)), "after fn returned")
}
