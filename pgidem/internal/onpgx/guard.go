package onpgx

import (
	"context"
	"strconv"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// A guard is the pgx.Tx that fn or a DB gets.
type guard struct {
	Calls
	t *attempt.Tx
	// nested is set in what its Begin returns.
	nested *nested
}

func newGuard(t *attempt.Tx, n *nested) *guard {
	g := &guard{t: t, nested: n}
	g.starter = g
	return g
}

// Start implements starter.
func (g *guard) Start(ctx context.Context, statements ...db.Statement) (*attempt.Call, error) {
	if g.nested.isClosed() {
		return nil, pgx.ErrTxClosed
	}
	return g.t.Start(ctx, statements...)
}

// nested is a savepoint of pgx's kind.
type nested struct {
	name   string
	outer  *nested
	closed atomic.Bool
}

func (n *nested) isClosed() bool { return n != nil && (n.closed.Load() || n.outer.isClosed()) }

func driverOf(a *attempt.Attempt) *Driver { return a.Conn.Driver().(*Driver) }

// TxOf returns the transaction of an attempt, or nil unless that is on a pgx pool.
func TxOf(a *attempt.Attempt) pgx.Tx {
	if a != nil {
		if _, ok := a.Conn.Driver().(*Driver); ok {
			return newGuard(a.Given(), nil)
		}
	}
	return nil
}

// TxIn returns the transaction for an fn that is called with ctx.
func TxIn(ctx context.Context) pgx.Tx { return TxOf(attempt.In(ctx)) }

// unguarded is for the calls that hand out a way past the guard.
func (g *guard) unguarded() pgx.Tx {
	if !g.t.HandOutConn() {
		return closedTx
	}
	return driverOf(g.t.Attempt()).tx
}

func (g *guard) Conn() *pgx.Conn { return g.unguarded().Conn() }

func (g *guard) LargeObjects() pgx.LargeObjects {
	tx := g.unguarded()
	driverOf(g.t.Attempt()).largeObjects.Store(true)
	return tx.LargeObjects()
}

func (g *guard) Begin(ctx context.Context) (pgx.Tx, error) {
	n := &nested{name: "sp_" + strconv.FormatInt(g.t.Attempt().Conn.Savepoints.Add(1), 10), outer: g.nested}
	if _, err := g.Exec(ctx, "savepoint "+n.name); err != nil {
		return nil, err
	}
	return newGuard(g.t, n), nil
}

func (g *guard) Commit(ctx context.Context) error   { return g.end(ctx, true) }
func (g *guard) Rollback(ctx context.Context) error { return g.end(ctx, false) }

func (g *guard) end(ctx context.Context, commit bool) (err error) {
	if g.nested == nil {
		due, err := g.t.End(ctx, commit)
		due.Run()
		return err
	}
	defer g.nested.closed.Store(true)
	if !commit {
		_, err = g.Exec(ctx, "rollback to savepoint "+g.nested.name)
	}
	// pgx leaves a savepoint open after its rollback. In an attempt, what a DB sent later would be beside it.
	if commit || err == nil && !g.t.IsOutside() {
		_, err = g.Exec(ctx, "release savepoint "+g.nested.name)
	}
	return err
}

func (g *guard) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	return send(ctx, g.Calls, db.Statement{}, func(call *attempt.Call) (*pgconn.StatementDescription, error) {
		return driverOf(call.Attempt).tx.Prepare(call.Context, name, sql)
	})
}

func (g *guard) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	if found, asked := ctx.Value(locateKey{}).(**attempt.Tx); asked && !g.nested.isClosed() {
		*found = g.t
		return pgx.FailedBatchResults(b, pgx.ErrTxClosed)
	}
	return g.Calls.SendBatch(ctx, b)
}
