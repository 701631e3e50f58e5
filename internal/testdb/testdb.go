// Package testdb gives every test a database of its own on a real Postgres, cloned
// from a migrated template, so that tests commit for real and run in parallel.
package testdb

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/migrations"
)

// Orders is the business table of the tests. It has no unique key but its id, so
// work that runs twice shows.
const Orders = `CREATE TABLE orders (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, item text NOT NULL)`

// shared is the server of this test binary. It starts on first use, because the
// fuzzer's workers never need one.
var shared struct {
	once     sync.Once
	server   *devdb.Server
	template string
	err      error
}

// Main runs a package's tests and then stops the server. Call it from TestMain.
func Main(m *testing.M) {
	code := m.Run()
	if shared.server != nil {
		drop(shared.template)
		shared.server.Close()
	}
	os.Exit(code)
}

func start() {
	ctx := context.Background()
	if shared.server, shared.err = devdb.Start(ctx, "TEST_DATABASE_URL", os.Stderr); shared.err != nil {
		return
	}
	shared.template = Name()
	if shared.err = admin("CREATE DATABASE " + shared.template); shared.err == nil {
		shared.err = Prepare(ctx, WithParam(shared.server.URL, "dbname", shared.template))
	}
}

// Prepare migrates the database at connString and creates Orders.
func Prepare(ctx context.Context, connString string) error {
	pool, err := pgxpool.New(ctx, connString)
	if err != nil {
		return err
	}
	defer pool.Close()
	if err := migrations.Up(ctx, pool); err != nil {
		return err
	}
	_, err = pool.Exec(ctx, Orders)
	return err
}

// Name returns an identifier that no other test uses.
func Name() string { return "pgidem_test_" + strings.ToLower(rand.Text()) }

// WithParam sets a parameter in a connection string of either syntax. The value must
// need no quoting.
func WithParam(connString, name, value string) string {
	u, err := url.Parse(connString)
	if err != nil || u.Scheme == "" {
		return connString + " " + name + "=" + value
	}
	query := u.Query()
	if name == "dbname" {
		u.Path = "/" + value
		query.Del(name)
	} else {
		query.Set(name, value)
	}
	u.RawQuery = query.Encode()
	return u.String()
}

func admin(sql string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, shared.server.URL)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	return err
}

func drop(database string) {
	if err := admin("DROP DATABASE IF EXISTS " + database + " WITH (FORCE)"); err != nil {
		fmt.Fprintln(os.Stderr, "testdb:", err)
	}
}

func create(migrated bool) (connString string, remove func(), err error) {
	if shared.once.Do(start); shared.err != nil {
		return "", nil, shared.err
	}
	name, template := Name(), "template0"
	if migrated {
		template = shared.template
	}
	if err := admin("CREATE DATABASE " + name + " TEMPLATE " + template); err != nil {
		return "", nil, err
	}
	return WithParam(shared.server.URL, "dbname", name), func() { drop(name) }, nil
}

func createFor(t testing.TB, migrated bool) string {
	t.Helper()
	connString, remove, err := create(migrated)
	Must(t, err)
	t.Cleanup(remove)
	return connString
}

// URL returns a new database with pgidem's schema and Orders.
func URL(t testing.TB) string {
	t.Helper()
	return createFor(t, true)
}

// EmptyURL returns a new database with nothing in it.
func EmptyURL(t testing.TB) string {
	t.Helper()
	return createFor(t, false)
}

// New returns a pool on a new database with pgidem's schema and Orders.
func New(t testing.TB, configure ...func(*pgxpool.Config)) *pgxpool.Pool {
	t.Helper()
	return Connect(t, URL(t), configure...)
}

// Connect returns a pool, of 8 connections unless configured otherwise. The test
// fails if it ends with one of them still acquired.
func Connect(t testing.TB, connString string, configure ...func(*pgxpool.Config)) *pgxpool.Pool {
	t.Helper()
	config, err := pgxpool.ParseConfig(connString)
	Must(t, err)
	config.MaxConns = 8
	for _, change := range configure {
		change(config)
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	Must(t, err)
	t.Cleanup(func() {
		Eventually(t, "all connections are released", func() bool { return pool.Stat().AcquiredConns() == 0 })
		pool.Close()
	})
	return pool
}

// Conns sets the size of a pool.
func Conns(n int32) func(*pgxpool.Config) {
	return func(config *pgxpool.Config) { config.MaxConns = n }
}

// NoPing keeps a pool from checking idle connections, which would add to the messages
// that a test counts.
func NoPing(config *pgxpool.Config) {
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
}

// Setting sets a server setting on each connection of a pool.
func Setting(name, value string) func(*pgxpool.Config) {
	return func(config *pgxpool.Config) { config.ConnConfig.RuntimeParams[name] = value }
}

// ForExample is New for Example functions, which have no testing.T.
func ForExample() (pool *pgxpool.Pool, done func()) {
	connString, remove, err := create(true)
	if err == nil {
		pool, err = pgxpool.New(context.Background(), connString)
	}
	if err != nil {
		panic(err)
	}
	return pool, func() {
		pool.Close()
		remove()
	}
}
