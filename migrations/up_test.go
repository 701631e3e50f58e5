package migrations_test

import (
	"context"
	"database/sql"
	"fmt"
	"io/fs"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/pressly/goose/v3"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
)

func ExampleUpSQL() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()
	databaseURL := pool.Config().ConnString()

	db, err := sql.Open("pgx", databaseURL) // or "postgres", for lib/pq
	if err != nil {
		panic(err)
	}
	defer db.Close()
	fmt.Println(migrations.UpSQL(ctx, db))
	// Output: <nil>
}

func plain(t *testing.T, name string) string {
	t.Helper()
	text, err := fs.ReadFile(migrations.PlainFS, name+".sql")
	testdb.Must(t, err)
	return string(text)
}

func version(t *testing.T, db testdb.DB) int {
	t.Helper()
	return testdb.Value[int](t, db, "SELECT pgidem.schema_version()")
}

func recorded(t *testing.T, db testdb.DB) []int {
	t.Helper()
	return testdb.Value[[]int](t, db, `SELECT array_agg(CASE WHEN is_applied THEN version_id ELSE -version_id END ORDER BY id)
		FROM pgidem.goose_db_version`)
}

// gooseOnUpsTable is the goose CLI as the docs give it for going down after Up.
func gooseOnUpsTable(t *testing.T, pool *pgxpool.Pool) *goose.Provider {
	t.Helper()
	return provider(t, pool, migrations.FS, goose.WithTableName("pgidem.goose_db_version"), goose.WithDisableGlobalRegistry(true))
}

func TestUpGoesByTheCatalog(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	const table = "pgidem.goose_db_version"
	down2, down1 := plain(t, "00002_pgidem.down"), plain(t, "00001_pgidem.down")
	for name, change := range map[string]string{
		"schema 1, no version table":    down2 + "DROP TABLE " + table,
		"schema 1, empty version table": down2 + "TRUNCATE " + table + " RESTART IDENTITY",
		"schema 1, recorded as 2":       down2,
		"schema 1, recorded as 0":       down2 + "DELETE FROM " + table + " WHERE version_id > 0",
		"no schema, recorded as 2":      down2 + down1,
		"schema 2 after the Down of 1":  down1,
		"schema 2, recorded as 1":       "DELETE FROM " + table + " WHERE version_id = 2",
		"schema 2, recorded without 0":  "DELETE FROM " + table + " WHERE version_id = 0",
		"schema 2, recorded as 7":       "INSERT INTO " + table + " (version_id, is_applied) VALUES (7, true)",
		"schema 2, recorded as undone":  "UPDATE " + table + " SET is_applied = false WHERE version_id = 2",
	} {
		t.Run(name, func(t *testing.T) {
			want := catalog(t, pool)
			testdb.Exec(t, pool, change)
			testdb.Must(t, migrations.Up(t.Context(), pool))
			testdb.Equal(t, "catalog", catalog(t, pool), want)
			testdb.Equal(t, "recorded", recorded(t, pool), []int{0, 1, 2})
			works(t, pool)

			_, err := gooseOnUpsTable(t, pool).Down(t.Context())
			testdb.Must(t, err)
			testdb.Equal(t, "version", version(t, pool), 1)
			testdb.Must(t, migrations.Up(t.Context(), pool))
		})
	}
}

func TestUpNamesWhatIsMissing(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	// Each is a change, the change that undoes it, and what the error must name.
	rows, err := pool.Query(t.Context(), `
		SELECT ARRAY[format('ALTER ROUTINE %s RENAME TO away', oid::regprocedure),
			format('ALTER ROUTINE pgidem.away RENAME TO %I', proname), format('no routine pgidem.%s/', proname)]
		FROM pg_proc WHERE pronamespace = 'pgidem'::regnamespace AND proname NOT LIKE 'goose%'
		UNION ALL
		SELECT ARRAY[format('ALTER TABLE pgidem.keys RENAME %I TO away', attname),
			format('ALTER TABLE pgidem.keys RENAME away TO %I', attname), 'no column ' || attname]
		FROM pg_attribute WHERE attrelid = 'pgidem.keys'::regclass AND attnum > 0`)
	testdb.Must(t, err)
	cases, err := pgx.CollectRows(rows, pgx.RowTo[[]string])
	testdb.Must(t, err)
	const (
		tableAway, tableBack = "ALTER TABLE pgidem.keys RENAME TO away;", "ALTER TABLE pgidem.away RENAME TO keys;"
		dropKey, addKey      = "ALTER TABLE pgidem.keys DROP CONSTRAINT keys_pkey;", "ALTER TABLE pgidem.keys ADD PRIMARY KEY (scope, id);"
		setVersion           = "CREATE OR REPLACE FUNCTION pgidem.schema_version() RETURNS integer LANGUAGE sql AS 'SELECT %d';"
	)
	claims := func(version int) string { return fmt.Sprintf(setVersion, version) }
	down, up := plain(t, "00002_pgidem.down"), plain(t, "00002_pgidem.up")
	for _, c := range append(cases, [][]string{
		{tableAway, tableBack, "no table pgidem.keys"},
		{down + tableAway, tableBack + up, "no table pgidem.keys"},
		{claims(99) + tableAway, tableBack + claims(2), "no table pgidem.keys"},
		{down + claims(2), up, "no column"},
		{claims(0), claims(2), "version 0"},
		{dropKey, addKey, "no primary key"},
		{down + dropKey, addKey + up, "no primary key"},
		{dropKey + "ALTER TABLE pgidem.keys ADD PRIMARY KEY (scope, key)", dropKey + addKey, "no primary key"},
		{releasedPartitions(t) + "DROP TABLE pgidem.keys_3", "CREATE TABLE pgidem.keys_3 PARTITION OF pgidem.keys FOR VALUES WITH (MODULUS 8, REMAINDER 3)", "no partition"},
	}...) {
		testdb.Exec(t, pool, c[0])
		before := catalog(t, pool)
		testdb.Says(t, migrations.Up(t.Context(), pool), c[2])
		testdb.Equal(t, "catalog", catalog(t, pool), before)
		testdb.Exec(t, pool, c[1])
		testdb.Must(t, migrations.Up(t.Context(), pool))
	}
}

func TestUpWritesNothingOnACurrentSchema(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	admin := testdb.Connect(t, connString)
	const versions = "SELECT array_agg(xmin::text ORDER BY id) FROM pgidem.goose_db_version"
	before := testdb.Value[[]string](t, admin, versions)
	testdb.Must(t, migrations.Up(t.Context(), admin))
	testdb.Equal(t, "rows", testdb.Value[[]string](t, admin, versions), before)

	// Nor does it wait for the table, or fail on a record that it may not correct.
	testdb.Exec(t, admin, "DELETE FROM pgidem.goose_db_version WHERE version_id = 2")
	app := newRole(t, admin)
	testdb.Exec(t, admin, "GRANT USAGE ON SCHEMA pgidem TO "+app)
	tx, err := admin.Begin(t.Context())
	testdb.Must(t, err)
	defer tx.Rollback(t.Context())
	testdb.Exec(t, tx, "LOCK pgidem.keys")
	for name, value := range map[string]string{"role": app, "default_transaction_read_only": "on"} {
		testdb.Must(t, migrations.Up(t.Context(), testdb.Connect(t, connString, testdb.Setting(name, value), testdb.Setting("lock_timeout", "10s"))))
	}
	testdb.Equal(t, "recorded", recorded(t, admin), []int{0, 1})
}

func TestUpIgnoresSearchPath(t *testing.T) {
	t.Parallel()
	connString := testdb.EmptyURL(t)
	admin := testdb.Connect(t, connString)
	testdb.Must(t, migrations.Up(t.Context(), admin))
	want := catalog(t, admin)
	testdb.Exec(t, admin, `
		DROP SCHEMA pgidem CASCADE;
		CREATE FUNCTION public.pg_advisory_xact_lock(integer, integer) RETURNS integer LANGUAGE sql AS 'SELECT 1/0';
		CREATE FUNCTION public.format(text, name, smallint) RETURNS text LANGUAGE sql AS 'SELECT (1/0)::text';
		CREATE FUNCTION public.now() RETURNS timestamptz LANGUAGE sql AS 'SELECT to_timestamp(1/0)';
		CREATE FUNCTION public.same(name, name) RETURNS boolean LANGUAGE sql AS 'SELECT 1/0 > 0';
		CREATE OPERATOR public.= (FUNCTION = public.same, LEFTARG = name, RIGHTARG = name);
		CREATE TABLE public.pg_tables ();
		CREATE TYPE public.uuid AS ();
		CREATE TYPE public.text AS ()`)
	pool := testdb.Connect(t, connString, testdb.Conns(1), testdb.Setting("search_path", "public,pg_catalog"))
	for range 2 {
		testdb.Must(t, migrations.Up(t.Context(), pool))
	}
	testdb.Equal(t, "catalog", catalog(t, admin), want)
	testdb.Equal(t, "search_path", testdb.Value[string](t, pool, "SHOW search_path"), "public,pg_catalog")
}

func TestUpInEveryQueryMode(t *testing.T) {
	t.Parallel()
	connString := testdb.EmptyURL(t)
	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec,
		pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
	} {
		pool := testdb.Connect(t, connString, testdb.Conns(1), testdb.Mode(mode))
		testdb.Exec(t, pool, "DROP SCHEMA IF EXISTS pgidem CASCADE")
		testdb.Must(t, migrations.Up(t.Context(), pool))
		works(t, pool)
	}
}

func TestUpSQL(t *testing.T) {
	t.Parallel()
	testdb.Says(t, migrations.UpSQL(t.Context(), nil), "db is nil")
	connString := testdb.EmptyURL(t)
	admin, db := testdb.Connect(t, connString), behaviour.OpenSQL(t, "pgx", connString)
	db.SetMaxOpenConns(1)
	testdb.Must(t, migrations.UpSQL(t.Context(), db))
	works(t, admin)

	// An upgrade, by replicas of both kinds at once.
	testdb.Exec(t, admin, plain(t, "00002_pgidem.down"))
	behaviour.Together(8, func(i int) {
		if i%2 == 0 {
			testdb.Is(t, migrations.UpSQL(t.Context(), db), nil)
		} else {
			testdb.Is(t, migrations.Up(t.Context(), admin), nil)
		}
	})
	works(t, admin)
	testdb.Equal(t, "recorded", recorded(t, admin), []int{0, 1, 2})
	testdb.Equal(t, "connections in use", db.Stats().InUse, 0)
}

// The released Up takes this lock, and then trusts schema_version() or runs goose.
func TestUpBesideTheReleasedUp(t *testing.T) {
	t.Parallel()
	pool := testdb.Connect(t, testdb.EmptyURL(t))
	released, err := pool.Begin(t.Context())
	testdb.Must(t, err)
	defer released.Rollback(t.Context())
	testdb.Exec(t, released, "SELECT pg_advisory_xact_lock(1768187245, 1)")

	ctx, cancel := context.WithCancel(t.Context())
	impatient, patient := make(chan error, 1), make(chan error, 1)
	go func() { impatient <- migrations.Up(ctx, pool) }()
	testdb.AwaitBlocked(t, pool)
	cancel()
	testdb.Is(t, <-impatient, context.Canceled)
	go func() { patient <- migrations.Up(t.Context(), pool) }()

	testdb.Exec(t, pool, "CREATE SCHEMA pgidem")
	_, err = gooseOnUpsTable(t, pool).UpTo(t.Context(), 1)
	testdb.Must(t, err)
	testdb.Must(t, released.Commit(t.Context()))
	testdb.Must(t, <-patient)
	works(t, pool)
	testdb.Equal(t, "recorded", recorded(t, pool), []int{0, 1, 2})

	// The table that Up makes is the one that goose makes.
	const shape = `SELECT array_agg(concat_ws(' ', column_name, data_type, is_nullable, column_default, identity_generation) ORDER BY ordinal_position)
		FROM information_schema.columns WHERE table_name = 'goose_db_version'`
	want := testdb.Value[[]string](t, pool, shape)
	testdb.Exec(t, pool, "DROP SCHEMA pgidem CASCADE")
	testdb.Must(t, migrations.Up(t.Context(), pool))
	testdb.Equal(t, "columns", testdb.Value[[]string](t, pool, shape), want)
}

func TestUpInASchemaThatAnAdministratorHasMade(t *testing.T) {
	t.Parallel()
	connString := testdb.EmptyURL(t)
	admin := testdb.Connect(t, connString)
	owner := newRole(t, admin)
	asOwner := testdb.Connect(t, connString, testdb.Setting("role", owner))
	testdb.Says(t, migrations.Up(t.Context(), asOwner), "permission denied for database")

	testdb.Exec(t, admin, "CREATE SCHEMA pgidem AUTHORIZATION "+owner)
	testdb.Must(t, migrations.Up(t.Context(), asOwner))
	works(t, asOwner)
}

func newRole(t *testing.T, admin *pgxpool.Pool) string {
	t.Helper()
	name := testdb.Name()
	testdb.Exec(t, admin, "CREATE ROLE "+name)
	t.Cleanup(func() { testdb.Exec(t, admin, "DROP OWNED BY "+name+"; DROP ROLE "+name) })
	return name
}

func grant(t *testing.T, owner *pgxpool.Pool, marker, role string) {
	t.Helper()
	testdb.Exec(t, owner, strings.ReplaceAll(testdb.Snippet(t, "docs/migrations.md", marker), "TO app", "TO "+role))
}
