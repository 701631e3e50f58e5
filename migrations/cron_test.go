package migrations_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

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
	testdb.Slow(t)
	cluster, err := devdb.NewCluster(t.Context(), binariesWithCron(t),
		"fsync = off", "shared_preload_libraries = 'pg_cron'", "cron.host = '127.0.0.1'")
	testdb.Must(t, err)
	t.Cleanup(cluster.Close)
	cron := testdb.Connect(t, cluster.URL())
	testdb.Exec(t, cron, "CREATE EXTENSION pg_cron")

	pools := map[string]*pgxpool.Pool{}
	for _, database := range []string{"postgres", "app", "billing"} {
		job := testdb.Snippet(t, "docs/operations.md", "cron.schedule(")
		if database != "postgres" {
			testdb.Exec(t, cron, "CREATE DATABASE "+database)
			job = strings.ReplaceAll(testdb.Snippet(t, "docs/operations.md", "cron.schedule_in_database("), "'app'", "'"+database+"'")
		}
		pool := testdb.Connect(t, testdb.WithParam(cluster.URL(), "dbname", database))
		pools[database] = pool
		testdb.Must(t, migrations.Up(t.Context(), pool))
		for value, opts := range map[string][]pgidem.Option{"live": nil, "expired": {pgidem.WithTTL(1)}} {
			_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: value}, nil,
				func(context.Context, pgx.Tx) (int, error) { return 1, nil }, opts...)
			testdb.Must(t, err)
		}
		testdb.Exec(t, cron, job)
	}

	// The jobs are the documented ones. Only their schedule is hurried, and pg_cron
	// before 1.5 has none shorter than a minute, so a restart stands in for it.
	testdb.Exec(t, cron, "SELECT cron.alter_job(jobid, schedule := '@reboot') FROM cron.job")
	testdb.Must(t, cluster.Stop(t.Context(), "fast"))
	testdb.Must(t, cluster.Start(t.Context()))
	cron.Reset()
	testdb.Eventually(t, "every job has succeeded", func() bool {
		return testdb.Value[bool](t, cron, `SELECT NOT EXISTS (
			SELECT jobid FROM cron.job EXCEPT SELECT jobid FROM cron.job_run_details WHERE status = 'succeeded')`)
	})
	for database, pool := range pools {
		pool.Reset()
		testdb.Equal(t, "keys left in "+database, testdb.Value[[]string](t, pool, "SELECT array_agg(key) FROM pgidem.keys"), []string{"live"})
	}
}
