//go:build unix

package integration

import (
	"context"
	"flag"
	"log"
	"os"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
)

// TestMain doubles as the server process of the fault tests.
func TestMain(m *testing.M) {
	if config := os.Getenv(server.Env); config != "" {
		s, err := server.New(config)
		if err == nil {
			err = s.Serve()
		}
		log.Fatal(err)
	}
	// Defaults, which the command line overrides.
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "25", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			log.Fatal(err)
		}
	}
	testdb.Main(m)
}

func create(ctx context.Context, tx pgx.Tx) (id int64, err error) {
	err = tx.QueryRow(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING id", "tea").Scan(&id)
	return id, err
}

// newCluster starts a migrated Postgres, with fsync on, that the test may stop.
func newCluster(t *testing.T) *devdb.Cluster {
	t.Helper()
	cluster := newEmptyCluster(t)
	testdb.Must(t, testdb.Prepare(t.Context(), cluster.URL()))
	return cluster
}

func newEmptyCluster(t *testing.T, settings ...string) *devdb.Cluster {
	t.Helper()
	slow(t)
	bin, err := devdb.Binaries()
	if err != nil {
		testdb.Missing(t, "this test starts and stops Postgres itself: "+err.Error())
	}
	cluster, err := devdb.NewCluster(t.Context(), bin, settings...)
	testdb.Must(t, err)
	t.Cleanup(cluster.Close)
	return cluster
}

func newProxy(t *testing.T, connString string) *pgproxy.Proxy {
	t.Helper()
	proxy, err := pgproxy.Start(connString)
	testdb.Must(t, err)
	t.Cleanup(proxy.Close)
	return proxy
}
