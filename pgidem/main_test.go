package pgidem_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestMain(m *testing.M) { testdb.Main(m) }

var key = pgidem.Key{Scope: "acme", Operation: "POST /orders", Value: "k"}

func create(ctx context.Context, tx pgx.Tx) (id int64, err error) {
	err = tx.QueryRow(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING id", "tea").Scan(&id)
	return id, err
}

func returning[T any](value T) func(context.Context, pgx.Tx) (T, error) {
	return func(context.Context, pgx.Tx) (T, error) { return value, nil }
}

func begin(t *testing.T, pool *pgxpool.Pool) pgx.Tx {
	t.Helper()
	tx, err := pool.Begin(t.Context())
	testdb.Must(t, err)
	t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	return tx
}

func run(t *testing.T, pool *pgxpool.Pool, key pgidem.Key, opts ...pgidem.Option) pgidem.Result[int64] {
	t.Helper()
	result, err := pgidem.Run(t.Context(), pool, key, nil, create, opts...)
	testdb.Is(t, err, nil)
	return result
}

func eachMode(t *testing.T, test func(t *testing.T, mode pgx.QueryExecMode)) {
	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec,
		pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
	} {
		t.Run(mode.String(), func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}

// Every case starts on cold connections and goes on with warm ones.
func TestBehaviour(t *testing.T) {
	t.Parallel()
	eachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		// The three others send what the second of these does, in pipelines like the first's.
		distinct := mode == pgx.QueryExecModeCacheStatement || mode == pgx.QueryExecModeSimpleProtocol
		if !distinct {
			testdb.Slow(t)
		}
		for name, entry := range map[string]behaviour.Entry{"Do": behaviour.Do(testdb.Mode(mode)), "Run": behaviour.Run(testdb.Mode(mode))} {
			entry.NoRaces = !distinct
			if mode == pgx.QueryExecModeCacheStatement { // the only one that goes by the table's size
				entry.Prepare = func(t *testing.T, pool *pgxpool.Pool) { testdb.Enlarge(t, pool) }
			}
			t.Run(name, func(t *testing.T) { behaviour.Test(t, entry) })
		}
	})
}
