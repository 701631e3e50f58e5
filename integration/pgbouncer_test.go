//go:build unix

package integration

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// startPgBouncer puts PgBouncer, in transaction mode with that many server connections
// for each database, before the server of connString. It returns what points a pool at it.
func startPgBouncer(t *testing.T, connString string, size int) func(*pgxpool.Config) {
	t.Helper()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		if program, err = exec.LookPath("/usr/sbin/pgbouncer"); err != nil {
			testdb.Missing(t, "pgbouncer is not installed")
		}
	}
	server, err := pgx.ParseConfig(connString)
	testdb.Must(t, err)
	port, err := devdb.FreePort()
	testdb.Must(t, err)
	scratch, err := devdb.NewScratch()
	testdb.Must(t, err)
	t.Cleanup(scratch.Remove)

	password := ""
	if server.Password != "" {
		password = "password='" + server.Password + "'"
	}
	testdb.Must(t, os.WriteFile(filepath.Join(scratch.Dir, "pgbouncer.ini"), fmt.Appendf(nil, `
[databases]
* = host=%s port=%d user=%s %s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
pidfile = server.pid
auth_type = any
pool_mode = transaction
default_pool_size = %d
max_client_conn = 500
`, server.Host, server.Port, server.User, password, port, size), 0o644))
	cmd := scratch.Command(t.Context(), program, "pgbouncer.ini")
	testdb.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Wait()
		_ = os.Remove(filepath.Join(scratch.Dir, "server.pid"))
	})
	testdb.Eventually(t, "PgBouncer listens", func() bool {
		conn, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", port))
		return err == nil && conn.Close() == nil
	})

	return func(config *pgxpool.Config) {
		c := config.ConnConfig
		c.Host, c.Port, c.TLSConfig, c.Fallbacks = "127.0.0.1", uint16(port), nil, nil
		c.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
}

func TestPgBouncer(t *testing.T) {
	slow(t)
	t.Parallel()
	pooled := startPgBouncer(t, testdb.EmptyURL(t), 5)
	t.Run("Do", func(t *testing.T) { behaviour.Test(t, behaviour.Do(pooled)) })
	t.Run("Run", func(t *testing.T) { behaviour.Test(t, behaviour.Run(pooled)) })

	config := &pgxpool.Config{ConnConfig: &pgx.ConnConfig{}}
	pooled(config)
	for name, connect := range map[string]behaviour.Connect{"pgx": behaviour.PgxService, "database/sql": behaviour.SQLService("pgx")} {
		t.Run("steps on "+name, func(t *testing.T) {
			behaviour.TestSteps(t, func(t *testing.T, connString string) behaviour.Service {
				connString = testdb.WithParam(testdb.WithParam(connString, "host", "127.0.0.1"), "port", fmt.Sprint(config.ConnConfig.Port))
				return connect(t, testdb.WithParam(connString, "default_query_exec_mode", "cache_describe"))
			})
		})
	}
}

// With a larger pool, attempts could hold all of PgBouncer's connections while each waits for another.
func TestDetachThroughAPgBouncerThatFitsThePool(t *testing.T) {
	slow(t)
	t.Parallel()
	const size = 5
	connString := testdb.URL(t)
	pool := testdb.Connect(t, connString, startPgBouncer(t, connString, size), testdb.Conns(size))
	behaviour.Together(10*size, func(int) {
		testdb.Is(t, behaviour.Serve(t.Context(), idemhttp.Middleware, pool, func(ctx context.Context) error {
			_, err := pgidem.NewDB(pool).Exec(pgidem.Detach(ctx), "INSERT INTO orders (item) VALUES ('tea')")
			return err
		}), nil)
	})
	testdb.Rows(t, pool, 10*size, 10*size)
}

func TestMigrationsThroughPgBouncer(t *testing.T) {
	slow(t)
	t.Parallel()
	for _, size := range []int{1, 4} {
		connString := testdb.EmptyURL(t)
		pool := testdb.Connect(t, connString, startPgBouncer(t, connString, size))
		behaviour.Together(8, func(int) { testdb.Is(t, migrations.Up(t.Context(), pool), nil) })
		testdb.Must(t, pgidem.CheckSchema(t.Context(), pool))
		testdb.Exec(t, pool, testdb.Orders)
		_, err := throughMiddleware(t, idemhttp.Config{})(pools{pgx: pool}, "k")
		testdb.Must(t, err)
		testdb.Expire(t, pool)
		testdb.Exec(t, pool, "CALL pgidem.purge()")
		testdb.Rows(t, pool, 1, 0)

		// The next client of a server connection inherits nothing.
		testdb.Equal(t, "locks", testdb.Locks(t, pool), 0)
		testdb.Equal(t, "timeout", testdb.Value[string](t, pool, "SHOW idle_in_transaction_session_timeout"), "0")
	}
}

// PgBouncer reports a lost server in an error of its own, whatever became of the COMMIT.
func TestPgBouncerLosesTheReplyToCommit(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	proxy, admin := newProxy(t, connString), testdb.Connect(t, connString)
	pool := testdb.Connect(t, connString, startPgBouncer(t, proxy.URL, 1))
	_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: "k"}, nil, func(ctx context.Context, tx pgx.Tx) (int64, error) {
		proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
			if m.ConfirmsCommit() {
				return pgproxy.CutBefore
			}
			return pgproxy.Pass
		})
		return create(ctx, tx)
	})
	testdb.Is(t, err, pgidem.ErrOutcomeUnknown)
	testdb.Rows(t, admin, 1, 1)
}
