package onpgx

import (
	"context"
	"errors"
	"slices"
	"strings"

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
	// savepoint is set if inner is one that pgx has made.
	savepoint *lend.Savepoint
}

func (l *lent) guarded(handle lend.Handle) *guard { return &guard{handle, l, l.tx, nil} }

// unguarded is for the calls that hand out a way past the guard.
func (g *guard) unguarded() pgx.Tx {
	if !g.handle.Open() {
		return closedTx
	}
	g.handle.Expose()
	g.handle.Hide()
	return g.inner
}

func (g *guard) Conn() *pgx.Conn { return g.unguarded().Conn() }

func (g *guard) LargeObjects() pgx.LargeObjects {
	g.lent.largeObjects.Store(true)
	return g.unguarded().LargeObjects()
}

// status is lent.status for a session inside g.
func (g *guard) status() (status byte) {
	err := g.handle.Turn(context.Background(), func() error {
		if status = txIdle; !isClosed(g.inner) {
			status = g.lent.status()
		}
		return nil
	})
	if errors.Is(err, pgx.ErrTxClosed) {
		return txIdle
	} else if err != nil {
		return txAborted // the loan has failed
	}
	return status
}

func (g *guard) Begin(ctx context.Context) (_ pgx.Tx, err error) {
	nested := *g
	if nested.savepoint, err = g.handle.Savepoint(ctx, g.savepoint, func() (err error) {
		nested.inner, err = g.inner.Begin(ctx)
		return err
	}); err != nil {
		return nil, err
	}
	return &nested, nil
}

func (g *guard) Commit(ctx context.Context) error   { return g.end(ctx, true, g.inner.Commit) }
func (g *guard) Rollback(ctx context.Context) error { return g.end(ctx, false, g.inner.Rollback) }

func (g *guard) end(ctx context.Context, commit bool, endSavepoint func(context.Context) error) error {
	if g.savepoint == nil {
		defer g.handle.Outcome().RunHooks()
		return g.handle.End(ctx, commit)
	}
	return g.handle.EndSavepoint(ctx, g.savepoint, commit, func() error { return endSavepoint(ctx) })
}

func (g *guard) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return lend.Send(ctx, g.handle, sql, func() (pgconn.CommandTag, error) { return g.inner.Exec(ctx, sql, args...) })
}

func (g *guard) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	return lend.Send(ctx, g.handle, sql, func() (*pgconn.StatementDescription, error) { return g.inner.Prepare(ctx, name, sql) })
}

func (g *guard) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	return lend.Send(ctx, g.handle, "COPY", func() (int64, error) { return g.inner.CopyFrom(ctx, table, columns, copySource{source, g.handle}) })
}

// A copySource lets fn's source read rows that were open when the copy began.
type copySource struct {
	pgx.CopyFromSource
	handle lend.Handle
}

func (s copySource) Next() (more bool) {
	s.handle.CallOut(func() { more = s.CopyFromSource.Next() })
	return more
}

func (s copySource) Values() (values []any, err error) {
	s.handle.CallOut(func() { values, err = s.CopyFromSource.Values() })
	return values, err
}

func (g *guard) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	r := &rows{results: &lend.Results{}}
	if err := r.results.Open(ctx, g.handle, sql, r, func() error { return r.start(g.inner.Query(ctx, sql, args...)) }); err != nil {
		return failedRows(err)
	}
	return r, nil
}

func (g *guard) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	rows, _ := g.Query(ctx, sql, args...) // Scan reports it
	return firstRow{rows}
}

func (g *guard) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	results, _ := g.sendBatch(ctx, b) // they report it
	return results
}

func (g *guard) sendBatch(ctx context.Context, b *pgx.Batch) (_ pgx.BatchResults, err error) {
	if asker := askerIn(ctx); asker != nil {
		asker.outer, asker.pool, asker.conn, asker.host = g, g.lent.pool, g.lent.conn, g.handle.Host(g.savepoint)
		return pgx.FailedBatchResults(b, pgx.ErrTxClosed), nil
	}
	switch {
	case b.Len() > 0:
	case g.handle.Open(): // it sends nothing, so it needs no turn
		return g.inner.SendBatch(ctx, b), nil
	case g.handle != g.lent.loan.DBHandle():
		return closedTx.SendBatch(ctx, b), nil
	}
	if g.handle == g.lent.loan.DBHandle() && pgx.FailedBatchResults(b, nil).Tx() != nil {
		err = errors.New("pgidem: inside an attempt a batch cannot begin a transaction; call DB.BeginTx, and send the batch in that")
		return pgx.FailedBatchResults(b, err), err
	}
	texts := make([]string, b.Len())
	for i, queued := range b.QueuedQueries {
		texts[i] = queued.SQL
	}
	query := strings.Join(slices.Compact(texts), "\n;")
	sent := &batch{queued: b.QueuedQueries}
	if err := sent.results.Open(ctx, g.handle, query, sent, func() error {
		sent.live = g.inner.SendBatch(ctx, withoutCallbacks(b))
		return nil
	}); err != nil {
		return pgx.FailedBatchResults(b, err), err
	}
	return sent, nil
}
