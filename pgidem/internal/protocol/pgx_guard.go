package protocol

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// guard is the pgx.Tx that fn or a DB gets, or one nested in that. It cannot end the
// unit of work, and it stops working when fn returns.
type guard struct {
	user
	inner pgx.Tx
	// nested is true if inner is a savepoint of pgx's.
	nested bool
}

// failed answers err to everything.
func failed(err error) pgx.BatchResults { return pgx.FailedBatchResults(&pgx.Batch{}, err) }

// closedTx answers pgx.ErrTxClosed to everything.
var closedTx = func() pgx.Tx {
	var batch pgx.Batch
	batch.BeginTx(pgx.TxOptions{})
	return pgx.FailedBatchResults(&batch, pgx.ErrTxClosed).Tx()
}()

// unguarded is for the calls that hand out a way past the guard.
func (g *guard) unguarded(largeObjects bool) pgx.Tx {
	a := g.attempt
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed || g.nest != nil && g.nest.ended {
		return closedTx
	}
	a.used, a.lentLargeObjects = true, a.lentLargeObjects || largeObjects
	return g.inner
}

func (g *guard) LargeObjects() pgx.LargeObjects { return g.unguarded(true).LargeObjects() }
func (g *guard) Conn() *pgx.Conn                { return g.unguarded(false).Conn() }

func (g *guard) Begin(ctx context.Context) (pgx.Tx, error) {
	nested := &guard{user: g.user, nested: true}
	if err := g.send(ctx, "", false, func() (err error) {
		nested.inner, err = g.inner.Begin(ctx)
		return err
	}); err != nil {
		return nil, err
	}
	return nested, nil
}

func (g *guard) Commit(ctx context.Context) error {
	switch {
	case g.nested:
		return g.send(ctx, "", false, func() error { return g.inner.Commit(ctx) })
	case g.nest != nil:
		return g.nest.end(ctx, true)
	case g.unguarded(false) == closedTx:
		return pgx.ErrTxClosed
	}
	return errMustCommit
}

func (g *guard) Rollback(ctx context.Context) error {
	switch {
	case g.nested:
		return g.send(ctx, "", false, func() error { return g.inner.Rollback(ctx) })
	case g.nest != nil:
		return g.nest.end(ctx, false)
	case !g.attempt.rollBack():
		return pgx.ErrTxClosed
	}
	return nil
}

func (g *guard) Exec(ctx context.Context, sql string, args ...any) (tag pgconn.CommandTag, err error) {
	err = g.send(ctx, sql, false, func() (err error) {
		tag, err = g.inner.Exec(ctx, sql, args...)
		return err
	})
	return tag, err
}

func (g *guard) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (n int64, err error) {
	err = g.send(ctx, "", true, func() (err error) {
		n, err = g.inner.CopyFrom(ctx, table, columns, rows)
		return err
	})
	return n, err
}

func (g *guard) Prepare(ctx context.Context, name, sql string) (description *pgconn.StatementDescription, err error) {
	err = g.send(ctx, sql, false, func() (err error) {
		description, err = g.inner.Prepare(ctx, name, sql)
		return err
	})
	return description, err
}

func (g *guard) Query(ctx context.Context, sql string, args ...any) (_ pgx.Rows, err error) {
	rows := &guardedRows{}
	if rows.hold, err = g.start(ctx, sql, func() (err error) {
		rows.Rows, err = g.inner.Query(ctx, sql, args...)
		return err
	}); rows.Rows == nil {
		return failed(err).Query()
	}
	return rows, err
}

func (g *guard) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	var (
		row = &guardedRow{}
		err error
	)
	if row.hold, err = g.start(ctx, sql, func() error {
		row.inner = g.inner.QueryRow(ctx, sql, args...)
		return nil
	}); err != nil {
		return failed(err).QueryRow()
	}
	return row
}

func (g *guard) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	if batch.Len() == 0 { // sends nothing, so it needs no turn; see txStatus
		return g.unguarded(false).SendBatch(ctx, batch)
	}
	var (
		results = &guardedBatch{}
		err     error
	)
	if results.hold, err = g.start(ctx, "", func() error {
		results.BatchResults = g.inner.SendBatch(ctx, batch)
		return nil
	}); err != nil {
		return pgx.FailedBatchResults(batch, err)
	}
	return results
}
