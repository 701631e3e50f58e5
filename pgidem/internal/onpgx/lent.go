package onpgx

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// The states of a transaction. But for txLost, they are as Postgres reports them.
const (
	txLost    = 0
	txIdle    = 'I'
	txAborted = 'E'
)

// lent is the transaction of a session. It implements lend.Conn.
type lent struct {
	tx   pgx.Tx
	conn *pgx.Conn
	// pool is empty if tx is a caller's that was not begun on a stand-in.
	pool Pool
	// samePool is the pool that was last found to be as good as that, and unsure is true if
	// that could not be told for certain.
	unsure   atomic.Bool
	samePool atomic.Pointer[pgxpool.Pool]
	host     lend.Host
	// outer is set if tx leads to a guard.
	outer *guard

	loan         *lend.Loan
	guard        *guard
	largeObjects atomic.Bool
}

func (l *lent) Lend(ctx context.Context) (context.Context, claim.Loan) {
	l.locate(ctx)
	ctx, l.loan = lend.Start(ctx, l, l.host)
	l.guard = l.guarded(l.loan.TxHandle())
	return ctx, l.loan
}

type askerKey struct{}

// askerIn returns what locate wants filled in, or nil in any other call.
func askerIn(ctx context.Context) *lent {
	asker, _ := ctx.Value(askerKey{}).(*lent)
	return asker
}

// locate finds out, once, where a caller's transaction comes from. It asks with an empty batch,
// which sends nothing, and which any wrapper passes on to a transaction of the library's.
func (l *lent) locate(ctx context.Context) {
	if l.conn != nil {
		return
	}
	if _, bare := l.tx.(*pgxpool.Tx); !bare {
		_ = l.tx.SendBatch(context.WithValue(context.Background(), askerKey{}, l), &pgx.Batch{}).Close()
	}
	if l.outer != nil {
		return
	}
	l.conn = l.tx.Conn()
	// The fn of a Do may go on using its caller's transaction.
	if around := lend.Find(ctx, func(loan *lend.Loan) bool {
		other, ok := loan.Conn.(*lent)
		return ok && other.conn == l.conn && other.outer == nil && !loan.Closed()
	}); around != nil {
		l.pool, l.host = around.Conn.(*lent).pool, around.TxHandle().Host(nil)
	}
}

// TxOf returns the guarded transaction of a loan, or nil unless that is on pgx.
func TxOf(loan *lend.Loan) pgx.Tx {
	if loan != nil {
		if l, ok := loan.Conn.(*lent); ok {
			return l.guard
		}
	}
	return nil
}

// TxIn returns the transaction for an fn that is called with ctx.
func TxIn(ctx context.Context) pgx.Tx { return TxOf(lend.In(ctx)) }

func (l *lent) Command(ctx context.Context, sql string) error {
	_, err := l.tx.Exec(ctx, sql)
	return err
}

func (l *lent) Ask(ctx context.Context, sql string, args ...any) (answer string, err error) {
	err = l.tx.QueryRow(ctx, sql, args...).Scan(&answer)
	return answer, err
}

func (*lent) Transient(err error) error {
	if fault.Transient(err) {
		return err
	}
	return nil
}

func (l *lent) Lost() bool { return l.status() == txLost }
func (*lent) Revoke(bool)  {}

func (l *lent) Health(_ context.Context, failure error, resultsOpen bool) error {
	switch status := l.status(); {
	case status == txIdle:
		return fault.ErrTxEnded
	case status == txAborted:
		return fault.Broken(fault.ErrAborted, failure)
	case status == txLost:
		return fault.Broken(fault.ErrConnectionLost, failure)
	case resultsOpen, l.outer == nil && l.conn.PgConn().IsBusy():
		return fault.ErrRowsOpen
	}
	return nil
}

// status returns the state of the transaction.
func (l *lent) status() byte {
	switch {
	case l.outer != nil: // where other goroutines may be using the connection
		return l.outer.status()
	case isClosed(l.tx): // a pooled connection is someone else's by then
		return txIdle
	case l.conn == nil || l.conn.IsClosed():
		return txLost
	}
	return l.conn.PgConn().TxStatus()
}

// isClosed asks with an empty batch, which sends nothing.
func isClosed(tx pgx.Tx) bool {
	return errors.Is(tx.SendBatch(context.Background(), &pgx.Batch{}).Close(), pgx.ErrTxClosed)
}
