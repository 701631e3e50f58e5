package pgidem_test

import (
	"context"
	"errors"
	"net"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// None of these tests is parallel, because they read the default log.

func TestLateLog(t *testing.T) { behaviour.TestLateLog(t, behaviour.PgxService) }

func TestHookLog(t *testing.T) { behaviour.TestHookLog(t, behaviour.PgxService) }

func TestWhichAttemptDBJoins(t *testing.T) {
	connString := testdb.URL(t)
	joins := func(t *testing.T, pool, ofDB *pgxpool.Pool, known, unseen bool) {
		t.Helper()
		for name, call := range map[string]func(func(context.Context, pgx.Tx) (int, error)) (pgidem.Result[int], error){
			"Run": func(fn func(context.Context, pgx.Tx) (int, error)) (pgidem.Result[int], error) {
				return pgidem.Run(t.Context(), pool, pgidem.Key{Value: testdb.Name()}, nil, fn)
			},
			"Do on DB": func(fn func(context.Context, pgx.Tx) (int, error)) (pgidem.Result[int], error) {
				tx, err := pgidem.NewDB(pool).Begin(t.Context())
				testdb.Must(t, err)
				defer tx.Rollback(t.Context())
				return pgidem.Do(t.Context(), tx, pgidem.Key{Value: testdb.Name()}, nil, fn)
			},
			"a bare Do": func(fn func(context.Context, pgx.Tx) (int, error)) (pgidem.Result[int], error) {
				return pgidem.Do(t.Context(), begin(t, pool), pgidem.Key{Value: testdb.Name()}, nil, fn)
			},
		} {
			log, db := testdb.CaptureLog(t), pgidem.NewDB(ofDB)
			// A bare transaction shows how its connection was dialled, but not its pool or that pool's hooks.
			unsure := name == "a bare Do" && (known || unseen)
			want := known || unsure
			_, err := call(func(ctx context.Context, tx pgx.Tx) (int, error) {
				for range 2 {
					var joined bool
					testdb.Is(t, db.QueryRow(ctx, "SELECT pg_backend_pid() = $1", testdb.Value[int](t, tx, "SELECT pg_backend_pid()")).Scan(&joined), nil)
					testdb.Equal(t, "it joins "+name, joined, want)
				}
				return 0, nil
			})
			testdb.Is(t, err, nil)
			testdb.Equal(t, "warnings in "+name, log.Count("uses its own pool"), map[bool]int{false: 1}[want])
			testdb.Equal(t, "doubts in "+name, log.Count("cannot tell"), map[bool]int{true: 1}[unsure])
		}
	}
	t.Run("no hook", func(t *testing.T) {
		joins(t, testdb.Connect(t, connString), testdb.Connect(t, connString), true, false)
	})
	for name, want := range map[string]bool{"application_name": true, "app.tenant": false} {
		t.Run(name, func(t *testing.T) {
			joins(t, testdb.Connect(t, connString), testdb.Connect(t, connString, testdb.Setting(name, "other")), want, false)
		})
	}

	// What a hook does cannot be seen from outside, so one that changes nothing counts too.
	for name, hook := range map[string]func(*pgxpool.Config){
		"AfterConnect": func(c *pgxpool.Config) {
			c.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
				_, err := conn.Exec(ctx, "SET search_path = tenant")
				return err
			}
		},
		"BeforeConnect": func(c *pgxpool.Config) {
			c.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
				c.DialFunc, c.RuntimeParams["app.instance"] = (&net.Dialer{}).DialContext, "a"
				return nil
			}
		},
		"PrepareConn": func(c *pgxpool.Config) {
			c.PrepareConn = func(context.Context, *pgx.Conn) (bool, error) { return true, nil }
		},
		"DialFunc": func(c *pgxpool.Config) {
			dial := c.ConnConfig.DialFunc
			c.ConnConfig.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
				return dial(ctx, network, address)
			}
		},
		"LookupFunc": func(c *pgxpool.Config) {
			lookup := c.ConnConfig.LookupFunc
			c.ConnConfig.LookupFunc = func(ctx context.Context, host string) ([]string, error) { return lookup(ctx, host) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			plain, hooked := testdb.Connect(t, connString), testdb.Connect(t, connString, hook)
			t.Run("on DB's pool", func(t *testing.T) { joins(t, plain, hooked, false, false) })
			t.Run("on the attempt's pool", func(t *testing.T) { joins(t, hooked, plain, false, name == "AfterConnect" || name == "PrepareConn") })
			t.Run("on each", func(t *testing.T) { joins(t, hooked, testdb.Connect(t, connString, hook), false, false) })
			t.Run("on the one pool", func(t *testing.T) { joins(t, hooked, hooked, true, false) })
		})
	}
}

func TestDBJoinsDoOnAPoolThatSetsTheUser(t *testing.T) {
	log := testdb.CaptureLog(t)
	pool := testdb.New(t, func(c *pgxpool.Config) {
		user := c.ConnConfig.User
		c.ConnConfig.User = "set_later"
		c.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error { c.User = user; return nil }
	})
	db := pgidem.NewDB(pool)
	for _, want := range []error{errors.New("failed"), nil} {
		testdb.Is(t, pgx.BeginFunc(t.Context(), db, func(tx pgx.Tx) error {
			_, err := pgidem.Do(t.Context(), tx, key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
				_, err := db.Exec(ctx, "INSERT INTO orders (item) VALUES ('tea')")
				return 0, errors.Join(err, want)
			})
			return err
		}), want)
	}
	testdb.Rows(t, pool, 1, 1)
	testdb.Equal(t, "log", log.String(), "")
}

func TestAcquireHooksRunOncePerAttempt(t *testing.T) {
	type tenant struct{}
	var seen []any
	log := testdb.CaptureLog(t)
	pool := testdb.New(t, func(c *pgxpool.Config) {
		c.PrepareConn = func(ctx context.Context, _ *pgx.Conn) (bool, error) {
			seen = append(seen, ctx.Value(tenant{}))
			return true, nil
		}
	})
	switchTenant := func(ctx context.Context) error {
		_, err := pgidem.NewDB(pool).Exec(context.WithValue(ctx, tenant{}, "other"), "SELECT 1")
		return err
	}
	_, err := pgidem.Run(context.WithValue(t.Context(), tenant{}, "caller"), pool, key, nil,
		func(ctx context.Context, _ pgx.Tx) (int, error) { return 0, switchTenant(ctx) })
	testdb.Is(t, err, nil)
	testdb.Is(t, behaviour.Serve(context.WithValue(t.Context(), tenant{}, "middleware"), idemhttp.Middleware, pool, switchTenant), nil)
	testdb.Equal(t, "tenants", seen, []any{"caller", "middleware"})
	testdb.Equal(t, "log", log.String(), "")
}

func TestCopiesOfOneConfigurationWithOtherTenants(t *testing.T) {
	pool := testdb.New(t, testdb.Setting("app.tenant", "a"), func(c *pgxpool.Config) {
		c.BeforeConnect = func(context.Context, *pgx.ConnConfig) error { return nil }
	})
	config := pool.Config()
	config.ConnConfig.RuntimeParams["app.tenant"] = "b"
	other, err := pgxpool.NewWithConfig(t.Context(), config)
	testdb.Must(t, err)
	defer other.Close()
	result, err := pgidem.Do(t.Context(), begin(t, pool), key, nil, func(ctx context.Context, _ pgx.Tx) (tenant string, err error) {
		err = pgidem.NewDB(other).QueryRow(ctx, "SHOW app.tenant").Scan(&tenant)
		return tenant, err
	})
	testdb.Is(t, err, nil)
	testdb.Equal(t, "tenant", result.Value, "b")
}
