package onpgx

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// A watchedTx was begun on a stand-in outside any attempt. It tells a Do inside it which pool
// it is on, what becomes of it, and whether it has savepoints.
type watchedTx struct {
	pgx.Tx
	pool    Pool
	outcome *lend.Outcome
}

func (w *watchedTx) Begin(ctx context.Context) (pgx.Tx, error) {
	savepoint, err := w.Tx.Begin(ctx)
	if err != nil {
		return nil, err
	}
	w.outcome.Hide()
	return &watchedTx{savepoint, w.pool, w.outcome.Inner()}, nil
}

func (w *watchedTx) Commit(ctx context.Context) error {
	// What fails this fails the commit too, with the error that a pool's would give.
	_ = w.outcome.BeforeCommit(ctx, (&lent{tx: w.Tx}).Ask)
	err := w.Tx.Commit(ctx)
	w.outcome.Settle(err == nil)
	w.outcome.RunHooks()
	return err
}

func (w *watchedTx) Rollback(ctx context.Context) error {
	defer w.outcome.Settle(false)
	return w.Tx.Rollback(ctx)
}

func (w *watchedTx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	w.outcome.Watch(sql)
	return w.Tx.Exec(ctx, sql, args...)
}

func (w *watchedTx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	w.outcome.Watch(sql)
	return w.Tx.Query(ctx, sql, args...)
}

func (w *watchedTx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	w.outcome.Watch(sql)
	return w.Tx.QueryRow(ctx, sql, args...)
}

func (w *watchedTx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	if asker := askerIn(ctx); asker != nil {
		asker.pool, asker.host = w.pool, w.outcome.Host()
	}
	for _, queued := range b.QueuedQueries {
		w.outcome.Watch(queued.SQL)
	}
	return w.Tx.SendBatch(ctx, b)
}
