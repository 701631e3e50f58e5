//go:build unix

package integration

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

func ordinaryRole(t *testing.T, admin *pgxpool.Pool) string {
	name := testdb.Name()
	testdb.Exec(t, admin, "CREATE ROLE "+name)
	t.Cleanup(func() { testdb.Exec(t, admin, "DROP OWNED BY "+name+" CASCADE; DROP ROLE "+name) })
	return name
}

func orderInOwnScope(ctx context.Context, pool *pgxpool.Pool, n int64) (pgidem.Result[int64], error) {
	return pgidem.Run(ctx, pool, pgidem.Key{Scope: fmt.Sprint(n), Value: "k"}, nil, create)
}

func TestPartitioningUnderLoad(t *testing.T) {
	t.Parallel()
	ctx, connString := t.Context(), testdb.URL(t)
	admin := testdb.Connect(t, connString, testdb.Setting("default_transaction_isolation", "repeatable read"))
	app := ordinaryRole(t, admin)
	testdb.Exec(t, admin, strings.ReplaceAll(testdb.Snippet(t, "docs/migrations.md", "GRANT USAGE")+"GRANT ALL ON orders TO app", "TO app", "TO "+app))
	pool := testdb.Connect(t, connString, testdb.Setting("role", app))

	var (
		keys    atomic.Int64
		stop    atomic.Bool
		callers sync.WaitGroup
	)
	finish := func() { stop.Store(true); callers.Wait() }
	defer finish()
	for range 4 {
		callers.Go(func() {
			for !stop.Load() {
				n := keys.Add(1)
				for _, replayed := range []bool{false, true} {
					if result, err := orderInOwnScope(ctx, pool, n); err != nil || result.Replayed != replayed {
						t.Errorf("key %d: replayed = %v, error = %v", n, result.Replayed, err)
					}
				}
			}
		})
	}
	goOn := func() {
		from := keys.Load()
		testdb.Eventually(t, "calls are served", func() bool { return keys.Load() > from+20 })
	}
	goOn()
	old, err := admin.Begin(ctx)
	testdb.Must(t, err)
	defer old.Rollback(ctx)
	testdb.Exec(t, old, "SELECT")

	// The commit is held back until calls wait for it.
	recipe, _, _ := strings.Cut(testdb.File(t, "docs/partition.sql"), "COMMIT;")
	testdb.Must(t, admin.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		if _, err := conn.Exec(ctx, recipe); err != nil {
			return err
		}
		testdb.AwaitBlocked(t, admin)
		_, err := conn.Exec(ctx, "COMMIT")
		return err
	}))
	goOn()
	finish()
	testdb.Rows(t, admin, int(keys.Load()), int(keys.Load()))
	testdb.Equal(t, "partitions in use", testdb.Value[bool](t, admin, "SELECT count(DISTINCT tableoid) > 1 FROM pgidem.keys"), true)

	_, err = pgidem.Do(ctx, old, pgidem.Key{Scope: "1", Value: "k"}, nil, create)
	testdb.Says(t, err, "40001")
}

func TestPartitioningKeepsTheTablesSettings(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	owner, app, analyst := ordinaryRole(t, pool), ordinaryRole(t, pool), ordinaryRole(t, pool)
	testdb.Exec(t, pool, fmt.Sprintf(`
		ALTER TABLE pgidem.keys OWNER TO %[1]s, REPLICA IDENTITY FULL, ENABLE ROW LEVEL SECURITY, SET (fillfactor = 80);
		GRANT SELECT, INSERT ON pgidem.keys TO %[2]s WITH GRANT OPTION;
		GRANT SELECT (scope) ON pgidem.keys TO PUBLIC;
		ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO %[3]s;
		CREATE POLICY "its own" ON pgidem.keys TO %[2]s USING (scope <> 'x') WITH CHECK (key <> '%%');
		CREATE POLICY everyone ON pgidem.keys AS RESTRICTIVE FOR SELECT USING (true);
		CREATE TRIGGER off BEFORE UPDATE ON pgidem.keys FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
		ALTER TABLE pgidem.keys DISABLE TRIGGER off;
		CREATE TABLE tenants (scope text PRIMARY KEY);
		ALTER TABLE pgidem.keys ADD FOREIGN KEY (scope) REFERENCES tenants, ADD CHECK (key <> 'x');
		COMMENT ON TABLE pgidem.keys IS 'it''s ours';
		CREATE PUBLICATION "Of keys" FOR TABLE pgidem.keys`, owner, app, analyst))
	if testdb.Value[bool](t, pool, "SELECT current_setting('server_version_num')::int >= 150000") {
		testdb.Exec(t, pool, "CREATE PUBLICATION some_keys FOR TABLE pgidem.keys (scope, id, key) WHERE (scope <> 'x')")
	}
	const (
		settings = `SELECT ARRAY(
			SELECT (relowner, relacl, relreplident, relrowsecurity, obj_description(oid, 'pg_class'))::text FROM pg_class WHERE oid = $1::text::regclass
			UNION ALL SELECT (attname, attacl)::text FROM pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0
			UNION ALL SELECT p::text FROM pg_policies p
			UNION ALL SELECT p::text FROM pg_publication_tables p
			UNION ALL SELECT (tgenabled, pg_get_triggerdef(oid))::text FROM pg_trigger WHERE tgrelid = $1::text::regclass AND NOT tgisinternal
			UNION ALL SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = $1::text::regclass
			UNION ALL SELECT indexname FROM pg_indexes WHERE tablename = 'keys' ORDER BY 1)`
		storage = `SELECT array_agg(DISTINCT (c.relowner, c.relpersistence, c.relreplident, c.reloptions, t.reloptions,
				has_table_privilege($1, c.oid, 'SELECT'))::text)
			FROM pg_class c JOIN pg_class t ON t.oid = c.reltoastrelid WHERE c.relname LIKE 'keys%'`
	)
	describe := func() []string {
		return append(testdb.Value[[]string](t, pool, settings, "pgidem.keys"), testdb.Value[[]string](t, pool, storage, analyst)...)
	}
	want := describe()

	for _, c := range []struct{ obstacle, removal, says string }{
		{"CREATE VIEW v AS SELECT key FROM pgidem.keys", "DROP VIEW v", "other objects depend on it"},
		{
			`CREATE TABLE p (i int) PARTITION BY LIST (i); CREATE TABLE p0 PARTITION OF p DEFAULT; ALTER PUBLICATION "Of keys" ADD TABLE p`,
			"DROP TABLE p", "has other partitions",
		},
	} {
		testdb.Exec(t, pool, c.obstacle)
		_, err := pool.Exec(t.Context(), testdb.File(t, "docs/partition.sql"))
		testdb.Says(t, err, c.says)
		testdb.Exec(t, pool, c.removal)
	}
	partition(t, pool)
	testdb.Equal(t, "settings", describe(), want)
	testdb.Must(t, migrations.Up(t.Context(), pool))
}

func TestPurgeThatWaitsForPartitioning(t *testing.T) {
	t.Parallel()
	ctx, pool := t.Context(), testdb.New(t)
	_, err := pgidem.Run(ctx, pool, pgidem.Key{Value: "k"}, nil, create, pgidem.WithTTL(1))
	testdb.Must(t, err)
	testdb.Expire(t, pool)
	recipe, _, _ := strings.Cut(testdb.File(t, "docs/partition.sql"), "COMMIT;")
	done := make(chan error, 1)
	testdb.Must(t, pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		testdb.Exec(t, conn, recipe)
		go func() { _, err := pgidem.Purge(ctx, pool); done <- err }()
		testdb.AwaitBlocked(t, pool)
		_, err := conn.Exec(ctx, "COMMIT")
		return err
	}))
	testdb.Must(t, <-done)
	testdb.Rows(t, pool, 1, 0)
}
