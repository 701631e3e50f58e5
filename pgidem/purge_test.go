package pgidem_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// fill adds rows that expire together, so that batches split rows of equal expiry.
func fill(t *testing.T, pool *pgxpool.Pool, rows int, ttl time.Duration) {
	t.Helper()
	testdb.Exec(t, pool, `INSERT INTO pgidem.keys (scope, id, operation, key, fingerprint, result, created_at, expires_at)
		SELECT 'filler', gen_random_uuid(), '', i, 'f', '\x01', now(), now() + $2 FROM generate_series(1, $1) i`, rows, ttl)
}

func eachPurge(t *testing.T, test func(t *testing.T, purge func(context.Context, *pgxpool.Pool) error)) {
	t.Run("Go", func(t *testing.T) {
		test(t, func(ctx context.Context, pool *pgxpool.Pool) error {
			_, err := pgidem.Purge(ctx, pool, pgidem.WithBatchSize(10))
			return err
		})
	})
	t.Run("SQL", func(t *testing.T) {
		test(t, func(ctx context.Context, pool *pgxpool.Pool) error {
			_, err := pool.Exec(ctx, "CALL pgidem.purge(10)")
			return err
		})
	})
}

func TestConcurrentPurges(t *testing.T) {
	t.Parallel()
	eachPurge(t, func(t *testing.T, purge func(context.Context, *pgxpool.Pool) error) {
		pool := testdb.New(t, testdb.Setting("default_transaction_isolation", "serializable"))
		fill(t, pool, 2000, -time.Hour)
		fill(t, pool, 7, time.Hour)
		behaviour.Together(4, func(int) { testdb.Is(t, purge(t.Context(), pool), nil) })
		testdb.Rows(t, pool, 0, 7)
	})
}

func TestInterruptedPurge(t *testing.T) {
	t.Parallel()
	eachPurge(t, func(t *testing.T, purge func(context.Context, *pgxpool.Pool) error) {
		pool := testdb.New(t)
		fill(t, pool, 25, -2*time.Hour)
		run(t, pool, key, pgidem.WithTTL(time.Nanosecond))
		fill(t, pool, 7, time.Hour)
		// The backend dies in the third batch.
		testdb.Exec(t, pool, `
			CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql AS
				'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(10); RETURN OLD; END';
			CREATE TRIGGER die BEFORE DELETE ON pgidem.keys FOR EACH ROW WHEN (OLD.scope = 'acme') EXECUTE FUNCTION die()`)
		testdb.Equal(t, "SQLSTATE", behaviour.SQLState(purge(t.Context(), pool)), "57P01")
		testdb.Rows(t, pool, 1, 6+7)
	})
}

func TestPurgePassesOverAKeyInUse(t *testing.T) {
	t.Parallel()
	eachPurge(t, func(t *testing.T, purge func(context.Context, *pgxpool.Pool) error) {
		pool := testdb.New(t)
		run(t, pool, key, pgidem.WithTTL(time.Nanosecond))
		fill(t, pool, 25, 0)
		tx := begin(t, pool)
		_, err := pgidem.Do(t.Context(), tx, key, nil, create)
		testdb.Must(t, err)
		testdb.Must(t, purge(t.Context(), pool))
		testdb.Must(t, tx.Commit(t.Context()))
		testdb.Rows(t, pool, 2, 1)
	})
}

func TestPurgeCountsAndModes(t *testing.T) {
	t.Parallel()
	eachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		pool := testdb.New(t, testdb.Mode(mode))
		fill(t, pool, 2500, 0)
		var total atomic.Int64
		behaviour.Together(3, func(int) {
			deleted, err := pgidem.Purge(t.Context(), pool)
			testdb.Is(t, err, nil)
			total.Add(deleted)
		})
		testdb.Equal(t, "deleted", total.Load(), 2500)
		_, err := pool.Exec(t.Context(), "CALL pgidem.purge(0)")
		testdb.Says(t, err, "batch_size must be at least 1")
	})
}

func TestPurgeEveryOutlivesFailures(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	fill(t, pool, 5, 0)
	testdb.Exec(t, pool, "ALTER SCHEMA pgidem RENAME TO hidden")
	_, err := pgidem.Purge(t.Context(), pool)
	testdb.Is(t, err, pgidem.ErrNotMigrated)

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	done, before := make(chan error, 1), pool.Stat().AcquireCount()
	go func() { done <- pgidem.PurgeEvery(ctx, pool, 20*time.Millisecond) }()
	testdb.Eventually(t, "a purge has failed", func() bool { return pool.Stat().AcquireCount() >= before+2 })
	testdb.Exec(t, pool, "ALTER SCHEMA hidden RENAME TO pgidem")
	testdb.Eventually(t, "the rows are purged", func() bool {
		return testdb.Value[int](t, pool, "SELECT count(*) FROM pgidem.keys") == 0
	})
	cancel()
	testdb.Is(t, <-done, nil)
}
