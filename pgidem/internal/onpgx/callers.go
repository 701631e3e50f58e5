package onpgx

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// locateKey has where a guard is to put its Tx.
type locateKey struct{}

// locate returns the library's transaction behind tx, or nil. It asks with an empty batch, which
// sends nothing, and which any wrapper passes on.
func locate(tx pgx.Tx) (t *attempt.Tx) {
	if _, bare := tx.(*pgxpool.Tx); !bare {
		_ = tx.SendBatch(context.WithValue(context.Background(), locateKey{}, &t), &pgx.Batch{}).Close()
	}
	return t
}

// ConnOfCallersTx returns the connection of a caller's transaction.
func ConnOfCallersTx(tx pgx.Tx) (*attempt.Conn, error) {
	if tx == nil {
		return nil, fault.ErrNilTx
	}
	d := &Driver{Conn: tx.Conn(), tx: tx, isCallers: true}
	if d.Conn == nil {
		return nil, errors.Join(errors.New("pgidem: tx.Conn() is nil; a wrapper around a pgx.Tx has to pass that call on"), pgx.ErrTxClosed)
	}
	if t := locate(tx); t != nil {
		d.pool, d.hooks = driverOf(t.Attempt()).pool, driverOf(t.Attempt()).hooks
	}
	return attempt.NewConn(d), nil
}

// Savepoint returns the session of a savepoint in tx.
func Savepoint(ctx context.Context, tx pgx.Tx) (session.Session, error) {
	if tx == nil {
		return nil, fault.ErrNilTx
	}
	t := locate(tx)
	if t != nil && !t.IsOutside() {
		return t.Nested(), nil
	}
	// A test, and the fn of a Do, may go on using the transaction that they have handed over.
	if around := attempt.Find(ctx, func(a *attempt.Attempt) bool {
		d, ok := a.Conn.Driver().(*Driver)
		return ok && d.Conn == tx.Conn() && !a.Over()
	}); around != nil {
		t = around.Given()
	}
	if t == nil {
		conn, err := ConnOfCallersTx(tx)
		if err != nil {
			return nil, err
		}
		t = conn.Outside(ctx, nil)
	}
	return t.Nested(), nil
}
