package citus

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
)

// A cluster is a new database on every node.
type cluster struct {
	coordinator string
	workers     []string
	// proxies stand between the other nodes and each worker.
	proxies []*pgproxy.Proxy
}

var building sync.Mutex

// alone runs one statement on a connection of its own.
func alone(t testing.TB, connString, sql string, args ...any) {
	t.Helper()
	conn, err := pgx.Connect(context.Background(), connString)
	testdb.Must(t, err)
	defer conn.Close(context.Background())
	testdb.Exec(t, conn, sql, args...)
}

// newCluster distributes schema 1 as the docs say, and only then upgrades it, if upgrade is set.
// The table accounts is colocated with the keys, and orders is on the coordinator.
func newCluster(t testing.TB, upgrade bool) *cluster {
	t.Helper()
	given := os.Getenv("PGIDEM_CITUS_URL")
	if given == "" {
		t.Skip("set PGIDEM_CITUS_URL to a running Citus cluster")
	}
	admin := testdb.Connect(t, given, testdb.Conns(1))
	rows, _ := admin.Query(t.Context(), "SELECT nodename, nodeport FROM pg_dist_node WHERE groupid <> 0 AND noderole = 'primary' ORDER BY nodeid")
	nodes, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (string, error) {
		var (
			host string
			port int
		)
		err := row.Scan(&host, &port)
		return testdb.WithParam(testdb.WithParam(given, "host", host), "port", strconv.Itoa(port)), err
	})
	if err != nil || len(nodes) < 2 {
		t.Fatalf("found %d workers, and need two: %v", len(nodes), err)
	}

	// A node that asks a proxy for TLS would wait a minute for the answer.
	for _, node := range append(nodes, given) {
		if setting := testdb.Value[string](t, testdb.Connect(t, node, testdb.Conns(1)), "SHOW citus.node_conninfo"); !strings.Contains(setting, "sslmode=disable") {
			t.Fatalf("a node has citus.node_conninfo = '%s', and the tests' proxies need sslmode=disable there on every node", setting)
		}
	}

	// Adding a node writes to the roles, which all databases share.
	building.Lock()
	defer building.Unlock()
	name := testdb.Name()
	create := func(node string) string {
		alone(t, node, "CREATE DATABASE "+name)
		t.Cleanup(func() { alone(t, node, "DROP DATABASE "+name+" WITH (FORCE)") })
		created := testdb.WithParam(node, "dbname", name)
		alone(t, created, "CREATE EXTENSION citus")
		return created
	}
	c := &cluster{}
	for _, node := range nodes {
		worker := create(node)
		proxy, err := pgproxy.Start(worker)
		testdb.Must(t, err)
		t.Cleanup(proxy.Close)
		c.workers, c.proxies = append(c.workers, worker), append(c.proxies, proxy)
	}
	c.coordinator = create(given)

	pool := testdb.Connect(t, c.coordinator, testdb.Conns(1))
	testdb.Exec(t, pool, "SELECT citus_set_coordinator_host($1, $2)", pool.Config().ConnConfig.Host, pool.Config().ConnConfig.Port)
	for _, proxy := range c.proxies {
		config, err := pgx.ParseConfig(proxy.URL)
		testdb.Must(t, err)
		testdb.Exec(t, pool, "SELECT citus_add_node($1, $2)", config.Host, config.Port)
	}
	testdb.Exec(t, pool, `CREATE TABLE accounts (tenant text NOT NULL, key text NOT NULL);
		SELECT create_distributed_table('accounts', 'tenant', shard_count => 4)`)
	testdb.Exec(t, pool, testdb.Orders)

	if upgrade {
		first, err := fs.ReadFile(migrations.PlainFS, "00001_pgidem.up.sql")
		testdb.Must(t, err)
		testdb.Exec(t, pool, string(first))
	} else {
		testdb.Must(t, migrations.Up(t.Context(), pool))
	}
	testdb.Exec(t, pool, testdb.Snippet(t, "docs/operations.md", "create_distributed_table"))
	testdb.Must(t, migrations.Up(t.Context(), pool))
	pool.Reset()
	return c
}

// credit writes beside the key's row, on the same worker.
func credit(scope, key string) func(context.Context, pgx.Tx) (string, error) {
	return func(ctx context.Context, tx pgx.Tx) (string, error) {
		_, err := tx.Exec(ctx, "INSERT INTO accounts VALUES ($1, $2)", scope, key)
		return key, err
	}
}

// counts gives the rows of accounts, the distinct ones, and the keys.
func counts(t *testing.T, pool *pgxpool.Pool) string {
	return fmt.Sprint(testdb.Value[int](t, pool, "SELECT count(*) FROM accounts"),
		testdb.Value[int](t, pool, "SELECT count(*) FROM (SELECT DISTINCT tenant, key FROM accounts) d"),
		testdb.Value[int](t, pool, "SELECT count(*) FROM pgidem.keys"))
}
