package pgidem_test

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// A handle is a DB or a transaction.
type handle interface {
	testdb.DB
	Query(context.Context, string, ...any) (pgx.Rows, error)
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
}

type scanner func() error

func (s scanner) Scan(any) error { return s() }

// pgx runs a caller's code in the middle of a copy, a batch or a scan.
func TestStatementsFromCallbacks(t *testing.T) {
	t.Parallel()
	const refusal = "has waited 10s"
	insert := func(ctx context.Context, h handle) error {
		_, err := h.Exec(ctx, "INSERT INTO orders (item) VALUES ('tea')")
		return err
	}
	copyFrom := func(ctx context.Context, h handle, next func() ([]any, error)) error {
		_, err := h.CopyFrom(ctx, pgx.Identifier{"orders"}, []string{"item"}, pgx.CopyFromFunc(next))
		return err
	}
	for name, c := range map[string]struct {
		fn func(context.Context, handle) error
		// orders is 0 for an attempt that must fail.
		orders int
		slow   bool
	}{
		"a source reads rows that were open": {orders: 3, fn: func(ctx context.Context, h handle) error {
			// Once pgx has the table's description, it asks the source before it finds the connection busy.
			testdb.Is(t, copyFrom(ctx, h, func() ([]any, error) { return nil, nil }), nil)
			rows, _ := h.Query(ctx, "SELECT generate_series(1, 3)::text")
			return copyFrom(ctx, h, func() ([]any, error) {
				if !rows.Next() {
					return nil, rows.Err()
				}
				return rows.Values()
			})
		}},
		"a batch's callbacks send statements": {orders: 4, fn: func(ctx context.Context, h handle) error {
			var batch pgx.Batch
			batch.Queue("SELECT generate_series(1, 3)").Query(func(rows pgx.Rows) error {
				_, err := pgx.ForEachRow(rows, []any{nil}, func() error { return insert(ctx, h) })
				return err
			})
			batch.Queue("SELECT 1").QueryRow(func(row pgx.Row) error { return errors.Join(insert(ctx, h), row.Scan(new(int))) })
			return h.SendBatch(ctx, &batch).Close()
		}},
		"a source sends a statement": {slow: true, fn: func(ctx context.Context, h handle) error {
			_ = copyFrom(ctx, h, func() ([]any, error) { _ = insert(ctx, h); return nil, nil })
			return nil
		}},
		"a Scanner sends a statement": {orders: 1, fn: func(ctx context.Context, h handle) error {
			return h.QueryRow(ctx, "SELECT 1").Scan(scanner(func() error { return insert(ctx, h) }))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			if t.Parallel(); c.slow {
				testdb.Slow(t)
			}
			pool := testdb.New(t)
			behaviour.Bounded(t, func() {
				behaviour.Together(2, func(i int) {
					_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: testdb.Name()}, nil, func(ctx context.Context, tx pgx.Tx) (int, error) {
						return 0, c.fn(ctx, []handle{tx, pgidem.NewDB(pool)}[i])
					})
					if c.orders == 0 {
						testdb.Says(t, err, refusal)
					} else {
						testdb.Is(t, err, nil)
					}
				})
			})
			testdb.Rows(t, pool, 2*c.orders, 2*min(c.orders, 1))
		})
	}
}

func TestBatchBeginTxNamesTheWay(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, tx pgx.Tx) (int64, error) {
		var batch pgx.Batch
		batch.BeginTx(pgx.TxOptions{})
		batch.Queue("INSERT INTO orders (item) VALUES ('unsent')")
		_ = pgidem.NewDB(pool).SendBatch(ctx, &batch).Close()
		return create(ctx, tx)
	})
	testdb.Says(t, err, "call Begin on a DB")
	testdb.Rows(t, pool, 0, 0)
}

func TestAScanErrorInABatchIsAsOnThePool(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	fails := func(ctx context.Context, h handle) []bool {
		var batch pgx.Batch
		batch.Queue("SELECT NULL::text")
		batch.Queue("SELECT 'tea'")
		results := h.SendBatch(ctx, &batch)
		return []bool{results.QueryRow().Scan(new(string)) != nil, results.QueryRow().Scan(new(string)) != nil, results.Close() != nil}
	}
	result, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, tx pgx.Tx) ([]bool, error) { return fails(ctx, tx), nil })
	testdb.Is(t, err, nil)
	testdb.Equal(t, "what fails", result.Value, fails(t.Context(), pool))
}

func TestANotificationInABatchCountsAsAWrite(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
		db, batch := pgidem.NewDB(pool), &pgx.Batch{}
		batch.Queue("NOTIFY jobs")
		batch.Queue("SELECT 1")
		tx, err := db.Begin(ctx)
		testdb.Must(t, err)
		return 0, errors.Join(db.SendBatch(ctx, batch).Close(), tx.Rollback(ctx))
	})
	testdb.Says(t, err, "also undid a write")
}
