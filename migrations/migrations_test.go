package migrations_test

import (
	"context"
	"database/sql"
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func ExampleUp() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()

	fmt.Println(migrations.Up(ctx, pool))
	fmt.Println(pgidem.CheckSchema(ctx, pool))
	// Output:
	// <nil>
	// <nil>
}

// works uses every privilege that the library needs: it stores, takes over and purges.
func works(t *testing.T, pool *pgxpool.Pool) {
	t.Helper()
	testdb.Must(t, pgidem.CheckSchema(t.Context(), pool))
	for range 2 {
		_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: "k"}, nil,
			func(context.Context, pgx.Tx) (int, error) { return 1, nil }, pgidem.WithTTL(1))
		testdb.Must(t, err)
	}
	deleted, err := pgidem.Purge(t.Context(), pool)
	testdb.Must(t, err)
	testdb.Equal(t, "purged", deleted, 1)
}

func provider(t *testing.T, pool *pgxpool.Pool, files fs.FS, opts ...goose.ProviderOption) *goose.Provider {
	t.Helper()
	p, err := goose.NewProvider(goose.DialectPostgres, stdlib.OpenDBFromPool(pool), files, opts...)
	testdb.Must(t, err)
	t.Cleanup(func() { _ = p.Close() })
	return p
}

func up(t *testing.T, p *goose.Provider) {
	t.Helper()
	_, err := p.Up(t.Context())
	testdb.Must(t, err)
}

func serviceFolder() fstest.MapFS {
	return fstest.MapFS{"00050_app.sql": {Data: []byte("-- +goose Up\nCREATE TABLE app ();\n-- +goose Down\nDROP TABLE app;")}}
}

// A service's Go migration, in goose's global registry. Up must not see it.
func init() {
	goose.AddNamedMigrationContext("00002_global.go", func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "CREATE TABLE global ()")
		return err
	}, nil)
}

func TestBesideTheServicesGoose(t *testing.T) {
	t.Parallel()
	for _, serviceFirst := range []bool{true, false} {
		pool := testdb.Connect(t, testdb.EmptyURL(t))
		service := provider(t, pool, serviceFolder())
		if serviceFirst {
			up(t, service)
		}
		testdb.Must(t, migrations.Up(t.Context(), pool))
		up(t, service)
		works(t, pool)
		testdb.Exec(t, pool, "SELECT FROM app, global")
		testdb.Equal(t, "versions", testdb.Value[[]int](t, pool, `SELECT ARRAY[
			(SELECT max(version_id) FROM goose_db_version), (SELECT max(version_id) FROM pgidem.goose_db_version)]`), []int{50, 2})
	}
}

func TestReplicasAtOnce(t *testing.T) {
	t.Parallel()
	connString := testdb.EmptyURL(t)
	var pools []*pgxpool.Pool
	for range 8 {
		pools = append(pools, testdb.Connect(t, connString, testdb.Conns(1),
			testdb.Setting("default_transaction_isolation", "serializable"), testdb.Setting("search_path", "nowhere")))
		testdb.Is(t, pgidem.CheckSchema(t.Context(), pools[len(pools)-1]), pgidem.ErrNotMigrated)
	}
	behaviour.Together(8, func(i int) { testdb.Is(t, migrations.Up(t.Context(), pools[i]), nil) })
	works(t, pools[0])
	testdb.Equal(t, "applied", testdb.Value[[]int](t, pools[0], "SELECT array_agg(version_id ORDER BY id) FROM pgidem.goose_db_version"), []int{0, 1, 2})
	testdb.Equal(t, "locks", testdb.Locks(t, pools[0]), 0)
}

func TestFailedUpLeavesNothing(t *testing.T) {
	t.Parallel()
	pool := testdb.Connect(t, testdb.EmptyURL(t), testdb.Conns(1))
	testdb.Exec(t, pool, "CREATE SCHEMA pgidem; CREATE TABLE pgidem.keys ()")
	testdb.Says(t, migrations.Up(t.Context(), pool), `"keys" already exists`)
	testdb.Exec(t, pool, "DROP TABLE pgidem.keys; DROP SCHEMA pgidem")
	testdb.Must(t, migrations.Up(t.Context(), pool))
	works(t, pool)
}

func TestCopiedIntoAServiceAndDown(t *testing.T) {
	t.Parallel()
	folder := serviceFolder()
	names, err := fs.Glob(migrations.FS, "*.sql")
	testdb.Must(t, err)
	for i, name := range names {
		data, err := fs.ReadFile(migrations.FS, name)
		testdb.Must(t, err)
		folder[fmt.Sprintf("%05d_pgidem.sql", 51+i)] = &fstest.MapFile{Data: data}
	}
	pool := testdb.Connect(t, testdb.EmptyURL(t))
	service := provider(t, pool, folder)
	for range 2 {
		up(t, service)
		testdb.Equal(t, "version", testdb.Value[int](t, pool, "SELECT pgidem.schema_version()"), len(names))
		testdb.Must(t, migrations.Up(t.Context(), pool))
		works(t, pool)
		_, err = service.DownTo(t.Context(), 50)
		testdb.Must(t, err)
		testdb.Equal(t, "schema is gone", testdb.Value[bool](t, pool, "SELECT to_regnamespace('pgidem') IS NULL"), true)
	}
}

func TestOtherSchemaVersions(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	const replace = "CREATE OR REPLACE FUNCTION pgidem.schema_version() RETURNS integer LANGUAGE sql AS 'SELECT %d'"
	testdb.Exec(t, pool, fmt.Sprintf(replace, 99))
	testdb.Must(t, migrations.Up(t.Context(), pool))
	works(t, pool)
	testdb.Exec(t, pool, fmt.Sprintf(replace, 0))
	testdb.Is(t, pgidem.CheckSchema(t.Context(), pool), pgidem.ErrNotMigrated)
}

func TestGooseCLI(t *testing.T) {
	t.Parallel()
	connString := testdb.EmptyURL(t)
	pool := testdb.Connect(t, connString)
	documented := testdb.Snippet(t, "docs/migrations.md", "goose -dir")
	shell := func(line string) { mustShell(t, "goose", connString, line) }
	shell(documented)
	works(t, pool)
	shell(strings.Replace(documented, " up\n", " reset\n", 1))
	testdb.Is(t, pgidem.CheckSchema(t.Context(), pool), pgidem.ErrNotMigrated)

	// After Up, the version table is in the schema, and outlives a down.
	testdb.Must(t, migrations.Up(t.Context(), pool))
	shell(`goose -dir migrations -table pgidem.goose_db_version postgres "$DATABASE_URL" reset`)
	testdb.Is(t, pgidem.CheckSchema(t.Context(), pool), pgidem.ErrNotMigrated)
	testdb.Must(t, migrations.Up(t.Context(), pool))
	works(t, pool)
}

func TestOrdinaryRoles(t *testing.T) {
	t.Parallel()
	connString := testdb.EmptyURL(t)
	admin := testdb.Connect(t, connString)
	owner, app := newRole(t, admin), newRole(t, admin)
	asOwner, asApp := testdb.Connect(t, connString, testdb.Setting("role", owner)), testdb.Connect(t, connString, testdb.Setting("role", app))

	testdb.Exec(t, admin, "GRANT CREATE ON DATABASE "+admin.Config().ConnConfig.Database+" TO "+owner)
	testdb.Must(t, migrations.Up(t.Context(), asOwner))
	testdb.Says(t, pgidem.CheckSchema(t.Context(), asApp), "needs USAGE")

	grant(t, asOwner, "GRANT USAGE", app)
	works(t, asApp)
	testdb.Exec(t, asApp, "CALL pgidem.purge()")
	testdb.Must(t, migrations.Up(t.Context(), asApp))
}
