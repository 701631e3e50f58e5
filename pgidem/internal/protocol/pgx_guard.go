package protocol

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// guard is the pgx.Tx that fn gets, or one nested in it. It cannot end the unit of
// work, and it stops working when fn returns.
type guard struct {
	attempt *Attempt
	inner   pgx.Tx
	nested  bool
}

// closedTx answers pgx.ErrTxClosed to everything.
var closedTx = func() pgx.Tx {
	var batch pgx.Batch
	batch.BeginTx(pgx.TxOptions{})
	return pgx.FailedBatchResults(&batch, pgx.ErrTxClosed).Tx()
}()

func (g *guard) tx() pgx.Tx {
	if g.attempt.closed.Load() {
		return closedTx
	}
	return g.inner
}

func (g *guard) Begin(ctx context.Context) (pgx.Tx, error) {
	inner, err := g.tx().Begin(ctx)
	if err != nil {
		return nil, g.attempt.note(err)
	}
	return &guard{attempt: g.attempt, inner: inner, nested: true}, nil
}

func (g *guard) Commit(ctx context.Context) error {
	if g.nested || g.attempt.closed.Load() {
		return g.attempt.note(g.tx().Commit(ctx))
	}
	return errors.New("pgidem: fn must not commit; its writes commit together with the result")
}

func (g *guard) Rollback(ctx context.Context) error {
	if g.nested || g.attempt.closed.Load() {
		return g.attempt.note(g.tx().Rollback(ctx))
	}
	g.attempt.rolledBack = true
	g.attempt.closed.Store(true)
	return nil
}

func (g *guard) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	tag, err := g.tx().Exec(ctx, sql, args...)
	return tag, g.attempt.note(err)
}

func (g *guard) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	rows, err := g.tx().Query(ctx, sql, args...)
	return notedRows{rows, g.attempt}, g.attempt.note(err)
}

func (g *guard) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return notedRow{g.tx().QueryRow(ctx, sql, args...), g.attempt}
}

func (g *guard) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	return notedBatch{g.tx().SendBatch(ctx, batch), g.attempt}
}

func (g *guard) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	n, err := g.tx().CopyFrom(ctx, table, columns, rows)
	return n, g.attempt.note(err)
}

func (g *guard) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	description, err := g.tx().Prepare(ctx, name, sql)
	return description, g.attempt.note(err)
}

func (g *guard) LargeObjects() pgx.LargeObjects {
	if !g.attempt.closed.Load() {
		g.attempt.lentLargeObjects = true
	}
	return g.tx().LargeObjects()
}

func (g *guard) Conn() *pgx.Conn { return g.tx().Conn() }

type notedRows struct {
	pgx.Rows
	attempt *Attempt
}

func (r notedRows) Err() error { return r.attempt.note(r.Rows.Err()) }

type notedRow struct {
	pgx.Row
	attempt *Attempt
}

func (r notedRow) Scan(dest ...any) error { return r.attempt.note(r.Row.Scan(dest...)) }

type notedBatch struct {
	pgx.BatchResults
	attempt *Attempt
}

func (b notedBatch) Close() error { return b.attempt.note(b.BatchResults.Close()) }
