package migrations_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

func binariesWithCron(t *testing.T) string {
	t.Helper()
	for _, bin := range devdb.Installed() {
		share, err := exec.CommandContext(t.Context(), filepath.Join(bin, "pg_config"), "--sharedir").Output()
		if err != nil {
			continue
		}
		if _, err := os.Stat(filepath.Join(strings.TrimSpace(string(share)), "extension", "pg_cron.control")); err == nil {
			return bin
		}
	}
	testdb.Missing(t, "no installed Postgres has pg_cron")
	return ""
}

func TestDocumentedCronJobs(t *testing.T) {
	t.Parallel()
	cluster, err := devdb.NewCluster(t.Context(), binariesWithCron(t),
		"fsync = off", "shared_preload_libraries = 'pg_cron'", "cron.host = '127.0.0.1'")
	testdb.Must(t, err)
	t.Cleanup(cluster.Close)
	cron := testdb.Connect(t, cluster.URL())
	testdb.Exec(t, cron, "CREATE EXTENSION pg_cron")
	testdb.Exec(t, cron, "CREATE DATABASE app")

	for database, marker := range map[string]string{"postgres": "cron.schedule(", "app": "cron.schedule_in_database("} {
		pool := testdb.Connect(t, testdb.WithParam(cluster.URL(), "dbname", database))
		testdb.Must(t, migrations.Up(t.Context(), pool))
		for value, opts := range map[string][]pgidem.Option{"live": nil, "expired": {pgidem.WithTTL(1)}} {
			_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: value}, nil,
				func(context.Context, pgx.Tx) (int, error) { return 1, nil }, opts...)
			testdb.Must(t, err)
		}

		// The job is the documented one. Only its schedule is hurried, and pg_cron
		// before 1.5 has none shorter than a minute, so a restart stands in for it.
		job := testdb.Value[int64](t, cron, testdb.Snippet(t, "docs/purge.md", marker))
		testdb.Exec(t, cron, "SELECT cron.alter_job($1, schedule := '@reboot')", job)
		testdb.Must(t, cluster.Stop(t.Context(), "fast"))
		testdb.Must(t, cluster.Start(t.Context()))
		cron.Reset()
		pool.Reset()
		testdb.Eventually(t, "the job has succeeded", func() bool {
			return testdb.Value[bool](t, cron, "SELECT count(*) > 0 FROM cron.job_run_details WHERE jobid = $1 AND status = 'succeeded'", job)
		})
		testdb.Equal(t, "keys left", testdb.Value[[]string](t, pool, "SELECT array_agg(key) FROM pgidem.keys"), []string{"live"})
		testdb.Exec(t, cron, "SELECT cron.unschedule($1::bigint)", job)
	}
}
