package onpgx

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// guard is the pgx.Tx that fn or a DB gets, or one nested in that. It cannot end the
// unit of work, and it stops working when fn returns.
type guard struct {
	handle lend.Handle
	lent   *lent
	inner  pgx.Tx
	// isSavepoint is true if inner is one that pgx has made.
	isSavepoint bool
}

func (l *lent) guarded(handle lend.Handle) *guard { return &guard{handle, l, l.tx, false} }

// failed answers err to everything.
func failed(err error) pgx.BatchResults { return pgx.FailedBatchResults(&pgx.Batch{}, err) }

// closedTx answers pgx.ErrTxClosed to everything.
var closedTx = func() pgx.Tx {
	var batch pgx.Batch
	batch.BeginTx(pgx.TxOptions{})
	return pgx.FailedBatchResults(&batch, pgx.ErrTxClosed).Tx()
}()

// unguarded is for the calls that hand out a way past the guard.
func (g *guard) unguarded() pgx.Tx {
	if !g.handle.Bypass() {
		return closedTx
	}
	return g.inner
}

func (g *guard) Conn() *pgx.Conn { return g.unguarded().Conn() }

func (g *guard) LargeObjects() pgx.LargeObjects {
	g.lent.largeObjects.Store(true)
	return g.unguarded().LargeObjects()
}

func (g *guard) Begin(ctx context.Context) (pgx.Tx, error) {
	savepoint, err := lend.Send(ctx, g.handle, "", false, func() (pgx.Tx, error) { return g.inner.Begin(ctx) })
	if err != nil {
		return nil, err
	}
	return &guard{g.handle, g.lent, savepoint, true}, nil
}

func (g *guard) Commit(ctx context.Context) error { return g.end(ctx, g.handle.Commit, g.inner.Commit) }

func (g *guard) Rollback(ctx context.Context) error {
	return g.end(ctx, g.handle.Rollback, g.inner.Rollback)
}

func (g *guard) end(ctx context.Context, handle, savepoint func(context.Context) error) error {
	if !g.isSavepoint {
		return handle(ctx)
	}
	_, err := lend.Send(ctx, g.handle, "", false, func() (struct{}, error) { return struct{}{}, savepoint(ctx) })
	return err
}

func (g *guard) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return lend.Send(ctx, g.handle, sql, false, func() (pgconn.CommandTag, error) { return g.inner.Exec(ctx, sql, args...) })
}

func (g *guard) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return lend.Send(ctx, g.handle, "", true, func() (int64, error) { return g.inner.CopyFrom(ctx, table, columns, rows) })
}

func (g *guard) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	return lend.Send(ctx, g.handle, sql, false, func() (*pgconn.StatementDescription, error) { return g.inner.Prepare(ctx, name, sql) })
}

func (g *guard) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return guardRows(lend.Open(ctx, g.handle, sql, func() (pgx.Rows, error) { return g.inner.Query(ctx, sql, args...) }))
}

func (g *guard) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return guardRow(lend.Open(ctx, g.handle, sql, func() (pgx.Row, error) { return g.inner.QueryRow(ctx, sql, args...), nil }))
}

func (g *guard) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	if batch.Len() == 0 { // sends nothing, so it needs no turn; see txStatus
		return g.unguarded().SendBatch(ctx, batch)
	}
	sent, results, err := lend.Open(ctx, g.handle, "", func() (pgx.BatchResults, error) { return g.inner.SendBatch(ctx, batch), nil })
	if err != nil {
		return pgx.FailedBatchResults(batch, err)
	}
	return &guardedBatch{sent, results}
}
