// Package testdb gives every test a database of its own on a real Postgres, cloned
// from a migrated template, so that tests commit for real and run in parallel.
package testdb

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net"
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
	admin    *pgxpool.Pool
	template string
	// strategy ends a CREATE DATABASE.
	strategy string
	err      error
}

// Main runs a package's tests and then stops the server. Call it from TestMain.
func Main(m *testing.M) {
	code := m.Run()
	if shared.server != nil {
		if shared.admin != nil {
			drop(shared.template)
			shared.admin.Close()
		}
		shared.server.Close()
	}
	os.Exit(code)
}

func start() (err error) {
	ctx := context.Background()
	if shared.server, err = devdb.Start(ctx, "TEST_DATABASE_URL", os.Stderr); err != nil {
		return err
	}
	if shared.admin, err = pgxpool.New(ctx, shared.server.URL); err != nil {
		return err
	}
	shared.template = Name()
	// Copying files is twice as fast as the default, where checkpoints cost nothing.
	if err := shared.admin.QueryRow(ctx, `SELECT CASE WHEN current_setting('fsync') = 'off'
		AND current_setting('server_version_num')::int >= 150000 THEN ' STRATEGY file_copy' ELSE '' END`).Scan(&shared.strategy); err != nil {
		return err
	}
	if err := admin("CREATE DATABASE " + shared.template); err != nil {
		return err
	}
	return Prepare(ctx, WithParam(shared.server.URL, "dbname", shared.template))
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
	// Given a part of the URL and a parameter for the same thing, drivers differ on which wins.
	switch query.Del(name); name {
	case "dbname":
		u.Path = "/" + value
	case "host":
		u.Host = net.JoinHostPort(value, cmp.Or(u.Port(), "5432"))
	case "port":
		u.Host = net.JoinHostPort(u.Hostname(), value)
	default:
		query.Set(name, value)
	}
	u.RawQuery = query.Encode()
	return u.String()
}

func admin(sql string) error {
	_, err := shared.admin.Exec(context.Background(), sql)
	return err
}

func drop(database string) {
	if err := admin("DROP DATABASE IF EXISTS " + database + " WITH (FORCE)"); err != nil {
		fmt.Fprintln(os.Stderr, "testdb:", err)
	}
}

func create(migrated bool) (connString string, remove func(), err error) {
	if shared.once.Do(func() { shared.err = start() }); shared.err != nil {
		return "", nil, shared.err
	}
	name, template := Name(), "template0"
	if migrated {
		template = shared.template
	}
	if err := admin("CREATE DATABASE " + name + " TEMPLATE " + template + shared.strategy); err != nil {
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

// EncodedURL is URL for a database in another encoding than the server's.
func EncodedURL(t testing.TB, encoding string) string {
	t.Helper()
	EmptyURL(t) // starts the server
	name := Name()
	Must(t, admin("CREATE DATABASE "+name+" TEMPLATE template0 LOCALE 'C' ENCODING '"+encoding+"'"))
	t.Cleanup(func() { drop(name) })
	connString := WithParam(shared.server.URL, "dbname", name)
	Must(t, Prepare(context.Background(), connString))
	return connString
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

// Mode sets the query mode of a pool.
func Mode(mode pgx.QueryExecMode) func(*pgxpool.Config) {
	return func(config *pgxpool.Config) { config.ConnConfig.DefaultQueryExecMode = mode }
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
