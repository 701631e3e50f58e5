package onpgx

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// A watchedTx was begun on a stand-in outside any attempt. It tells a Do inside it which pool
// it is on, what becomes of it, and whether it has savepoints.
type watchedTx struct {
	witnessed
	restOfTx
	pool    Pool
	outcome *lend.Outcome
}

// restOfTx puts the methods of a pgx.Tx one level below those of witnessed, which then win.
type restOfTx struct{ pgx.Tx }

func (s *StandIn) beginOnPool(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	tx, err := s.Pool.Pgx.BeginTx(ctx, options)
	if err != nil {
		return nil, err
	}
	other, outcome := lend.Astray(ctx, s.Pool), lend.BegunOnPool(ctx, s.Pool)
	witness := func(sql string, args []any) {
		outcome.Watch(sql)
		other.Saw(sql, args)
	}
	return &watchedTx{witnessed{tx, witness}, restOfTx{tx}, s.Pool, outcome}, nil
}

func (w *watchedTx) Begin(ctx context.Context) (pgx.Tx, error) {
	savepoint, err := w.Tx.Begin(ctx)
	if err != nil {
		return nil, err
	}
	w.outcome.Hide()
	return &watchedTx{witnessed{savepoint, w.witness}, restOfTx{savepoint}, w.pool, w.outcome.Inner()}, nil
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

func (w *watchedTx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	if asker := askerIn(ctx); asker != nil {
		asker.pool, asker.host = w.pool, w.outcome.Host()
	}
	return w.witnessed.SendBatch(ctx, b)
}
