package migrations_test

import (
	"context"
	"fmt"
	"os"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
)

// catalog describes the schema pgidem, without goose's table.
func catalog(t *testing.T, db testdb.DB) []string {
	t.Helper()
	return testdb.Value[[]string](t, db, `
		WITH relations AS (SELECT * FROM pg_class WHERE relnamespace = 'pgidem'::regnamespace AND relname NOT LIKE 'goose%')
		SELECT array_agg(line ORDER BY line) FROM (
			SELECT concat_ws(' ', pg_get_functiondef(oid), proowner, proacl) FROM pg_proc
			WHERE pronamespace = 'pgidem'::regnamespace AND proname NOT LIKE 'goose%'
			UNION ALL
			SELECT concat_ws(' ', relname, relkind, relowner, relacl, pg_get_indexdef(oid)) FROM relations
			UNION ALL
			SELECT relname || ' ' || unnest(reloptions) FROM relations
			UNION ALL
			SELECT r.relname || ' toast.' || unnest(t.reloptions) FROM relations r JOIN pg_class t ON t.oid = r.reltoastrelid
			UNION ALL
			SELECT concat_ws(' ', relname, attname, atttypid::regtype, attcollation, attnotnull, atthasdef, attstorage)
			FROM relations r JOIN pg_attribute ON attrelid = r.oid AND attnum > 0 AND NOT attisdropped
		) lines (line)`)
}

// releasedCall makes a call as a program built for schema 1 does, and returns its outcome.
func releasedCall(t *testing.T, db interface {
	Begin(context.Context) (pgx.Tx, error)
}, key string,
) (outcome string) {
	t.Helper()
	testdb.Must(t, pgx.BeginFunc(t.Context(), db, func(tx pgx.Tx) error {
		outcome = testdb.Value[string](t, tx, "SELECT outcome FROM pgidem.claim($1, md5($1)::uuid, hashtext($1), '', $1, 'f', '1 day', 60000)", key)
		if outcome == "claimed" {
			testdb.Exec(t, tx, "SELECT pgidem.complete($1, md5($1)::uuid, 'result', '1 day')", key)
		}
		return nil
	}))
	return outcome
}

func releasedPartitions(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("testdata/partition_v1.sql")
	testdb.Must(t, err)
	return string(text)
}

func TestUpgradeAndDown(t *testing.T) {
	t.Parallel()
	const (
		rows = `SELECT array_agg((tableoid, ctid, xmin, created_at, expires_at, id, scope, operation, key, fingerprint, result)::text ORDER BY id)
			FROM pgidem.keys`
		files = `SELECT array_agg((relname, relfilenode)::text ORDER BY relname) FROM pg_class
			WHERE relnamespace IN ('pgidem'::regnamespace, 'pg_toast'::regnamespace) AND relname NOT LIKE 'goose%'`
		tunedAlike = `SELECT count(*) FROM pg_class c JOIN pg_class t ON t.oid = c.reltoastrelid
			WHERE c.relname LIKE 'keys%' AND c.reloptions <@ t.reloptions AND c.reloptions @> t.reloptions`
	)
	for name, c := range map[string]struct {
		prepare string
		tables  int
	}{"one table": {"", 1}, "partitioned": {releasedPartitions(t), 8}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			pool := testdb.Connect(t, testdb.EmptyURL(t))
			testdb.Exec(t, pool, plain(t, "00001_pgidem.up"))
			testdb.Exec(t, pool, c.prepare)
			for i := range 20 {
				testdb.Equal(t, "outcome", releasedCall(t, pool, fmt.Sprint(i)), "claimed")
			}
			first := catalog(t, pool)
			wantRows, wantFiles := testdb.Value[[]string](t, pool, rows), testdb.Value[[]string](t, pool, files)
			untouched := func() {
				t.Helper()
				testdb.Equal(t, "rows", testdb.Value[[]string](t, pool, rows), wantRows)
				testdb.Equal(t, "files", testdb.Value[[]string](t, pool, files), wantFiles)
				testdb.Equal(t, "outcome", releasedCall(t, pool, "7"), "replayed")
			}

			for range 2 {
				testdb.Must(t, migrations.Up(t.Context(), pool))
				works(t, pool)
				untouched()
				testdb.Equal(t, "tables whose TOAST is tuned like them", testdb.Value[int](t, pool, tunedAlike), c.tables)

				_, err := gooseOnUpsTable(t, pool).Down(t.Context())
				testdb.Must(t, err)
				untouched()
				if c.tables > 1 {
					// The released recipe lost these two options of schema 1. Down leaves them set.
					testdb.Exec(t, pool, `DO $$ BEGIN FOR i IN 0..7 LOOP EXECUTE format(
						'ALTER TABLE pgidem.keys_%s RESET (toast.autovacuum_vacuum_scale_factor, toast.vacuum_truncate)', i); END LOOP; END $$`)
				}
				testdb.Equal(t, "catalog", catalog(t, pool), first)
			}
		})
	}
}

func TestUpgradeNeedsNoNewGrant(t *testing.T) {
	t.Parallel()
	for _, public := range []bool{true, false} {
		connString := testdb.EmptyURL(t)
		admin := testdb.Connect(t, connString)
		owner, app, other := newRole(t, admin), newRole(t, admin), newRole(t, admin)
		asOwner := testdb.Connect(t, connString, testdb.Setting("role", owner))
		asApp := testdb.Connect(t, connString, testdb.Setting("role", app), testdb.Conns(1))
		create := " CREATE ON DATABASE " + admin.Config().ConnConfig.Database
		testdb.Exec(t, admin, "GRANT"+create+" TO "+owner)
		if !public {
			testdb.Exec(t, asOwner, "ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON ROUTINES FROM PUBLIC")
		}
		testdb.Exec(t, asOwner, plain(t, "00001_pgidem.up"))
		testdb.Exec(t, admin, "REVOKE"+create+" FROM "+owner)
		grant(t, asOwner, "GRANT USAGE", app)
		if !public {
			grant(t, asOwner, "GRANT EXECUTE", app)
		}
		testdb.Equal(t, "outcome", releasedCall(t, asApp, "before"), "claimed")
		first := catalog(t, admin)

		testdb.Says(t, migrations.Up(t.Context(), asApp), "permission denied")
		testdb.Must(t, migrations.Up(t.Context(), asOwner))
		testdb.Must(t, migrations.Up(t.Context(), asApp))
		works(t, asApp)
		testdb.Exec(t, asApp, "CALL pgidem.purge()")
		testdb.Equal(t, "outcome", releasedCall(t, asApp, "before"), "replayed")
		const functions = `SELECT array_agg(proname::text) FROM pg_proc
			WHERE pronamespace = 'pgidem'::regnamespace AND prokind = 'f' AND prorettype <> 'trigger'::regtype
			  AND has_function_privilege($1, oid, 'EXECUTE') <> $2`
		testdb.Equal(t, "denied to the application", testdb.Value[[]string](t, admin, functions, app, true), nil)
		testdb.Equal(t, "changed for other roles", testdb.Value[[]string](t, admin, functions, other, public), nil)

		_, err := gooseOnUpsTable(t, asOwner).Down(t.Context())
		testdb.Must(t, err)
		testdb.Equal(t, "catalog", catalog(t, admin), first)
		testdb.Equal(t, "outcome", releasedCall(t, asApp, "after"), "claimed")
	}
}

func TestCallsGoOnWhileAMigrationWaits(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	admin := testdb.Connect(t, connString)
	migrator := testdb.Connect(t, connString, testdb.Setting("application_name", "migrator"))
	// A call that queued behind the migration would wait for ever. This makes it fail.
	callers := testdb.Connect(t, connString, testdb.Setting("lock_timeout", "20s"))
	provider := gooseOnUpsTable(t, migrator)

	for i, migrate := range []func() error{
		func() error { _, err := provider.Down(t.Context()); return err },
		func() error { return migrations.Up(t.Context(), migrator) },
	} {
		long, err := admin.Begin(t.Context())
		testdb.Must(t, err)
		defer long.Rollback(context.Background())
		testdb.Equal(t, "outcome", releasedCall(t, long, fmt.Sprint("long", i)), "claimed")
		done := make(chan error, 1)
		go func() { done <- migrate() }()
		for call := range 5 {
			testdb.Eventually(t, "the migration waits", func() bool {
				return testdb.Value[bool](t, admin, `SELECT count(*) > 0 FROM pg_stat_activity
					WHERE datname = current_database() AND application_name = 'migrator' AND wait_event IN ('relation', 'PgSleep')`)
			})
			testdb.Equal(t, "outcome", releasedCall(t, callers, fmt.Sprint(i, call)), "claimed")
		}
		testdb.Equal(t, "version while it waits", version(t, callers), 2-i)
		testdb.Must(t, long.Commit(t.Context()))
		testdb.Must(t, <-done)
		testdb.Equal(t, "version", version(t, callers), 1+i)
		testdb.Equal(t, "outcome", releasedCall(t, callers, fmt.Sprint("long", i)), "replayed")
	}
}
