package pgidem_test

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// These two are not parallel, because they read the default log.

func TestLateLog(t *testing.T) { behaviour.TestLateLog(t, behaviour.PgxService) }

func TestHookLog(t *testing.T) { behaviour.TestHookLog(t, behaviour.PgxService) }

// checkJoin checks that a DB on ofDB joins an attempt on pool, or else is refused with the remedy. A bare
// transaction shows how its connection was dialled, but not its pool or that pool's hooks.
func checkJoin(t *testing.T, pool, ofDB *pgxpool.Pool, joins, joinsBare bool) {
	t.Helper()
	db := pgidem.NewDB(ofDB)
	fn := func(ctx context.Context, tx pgx.Tx) (joined bool, _ error) {
		_ = db.QueryRow(ctx, "SELECT pg_backend_pid() = $1", testdb.Value[int](t, tx, "SELECT pg_backend_pid()")).Scan(&joined)
		return joined, nil
	}
	check := func(joins bool, remedy string) func(pgidem.Result[bool], error) {
		return func(result pgidem.Result[bool], err error) {
			t.Helper()
			if joins {
				testdb.Is(t, err, nil)
				testdb.Equal(t, "it joins", result.Value, true)
			} else {
				testdb.Says(t, err, remedy)
			}
		}
	}
	check(joins, "pgidem.Detach")(pgidem.Run(t.Context(), pool, pgidem.Key{Value: testdb.Name()}, nil, fn))
	tx, err := pgidem.NewDB(pool).Begin(t.Context())
	testdb.Must(t, err)
	defer tx.Rollback(t.Context())
	check(joins, "pgidem.Detach")(pgidem.Do(t.Context(), tx, pgidem.Key{Value: testdb.Name()}, nil, fn))
	result, err := pgidem.Do(t.Context(), begin(t, pool), pgidem.Key{Value: testdb.Name()}, nil, fn)
	check(joinsBare, "DB.Begin")(result, err)
	if err != nil && strings.Contains(err.Error(), "Detach") {
		t.Errorf("the error of a bare transaction names Detach, which would repeat the write: %v", err)
	}
}

func TestWhichAttemptDBJoins(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	for name, joins := range map[string]bool{"application_name": true, "app.tenant": false, "search_path": false} {
		t.Run(name, func(t *testing.T) {
			checkJoin(t, testdb.Connect(t, connString), testdb.Connect(t, connString, testdb.Setting(name, "other")), joins, joins)
		})
	}

	// What a hook does cannot be seen from outside, so one that changes nothing counts too.
	for name, hook := range map[string]func(*pgxpool.Config){
		"AfterConnect": func(c *pgxpool.Config) {
			c.AfterConnect = func(context.Context, *pgx.Conn) error { return nil }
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
			t.Run("on DB's pool", func(t *testing.T) { checkJoin(t, plain, hooked, false, false) })
			t.Run("on the attempt's pool", func(t *testing.T) {
				checkJoin(t, hooked, plain, false, name == "AfterConnect" || name == "PrepareConn")
			})
			t.Run("on each", func(t *testing.T) { checkJoin(t, hooked, testdb.Connect(t, connString, hook), false, false) })
			t.Run("on the one pool", func(t *testing.T) { checkJoin(t, hooked, hooked, true, false) })
		})
	}
}

func TestDBJoinsDoOnAPoolThatSetsTheUser(t *testing.T) {
	t.Parallel()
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
}
