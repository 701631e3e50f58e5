package onpgx

import (
	"context"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// lent is the transaction of a session. It implements lend.Conn.
type lent struct {
	tx pgx.Tx
	// pool is empty if tx is the caller's.
	pool Pool
	// samePool is the pool that was last found to reach conn's database.
	samePool atomic.Pointer[pgxpool.Pool]

	conn         *pgx.Conn
	guard        *guard
	largeObjects atomic.Bool
}

func (l *lent) Lend(ctx context.Context) (context.Context, claim.Loan) {
	ctx, loan := lend.Start(ctx, l)
	l.conn, l.guard = l.tx.Conn(), l.guarded(loan.Tx())
	return ctx, loan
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

func (l *lent) Isolation(ctx context.Context) (level string, err error) {
	err = l.tx.QueryRow(ctx, db.Isolation).Scan(&level)
	return level, err
}

func (*lent) Transient(err error) error {
	if fault.Transient(err) {
		return err
	}
	return nil
}

func (l *lent) Lost() bool { return txStatus(l.tx) == txLost }
func (*lent) Revoke()      {}

func (l *lent) Health(_ context.Context, failure error, _ bool) error {
	switch status := txStatus(l.tx); {
	case status == txIdle:
		return fault.ErrTxEnded
	case status == txAborted:
		return fault.Broken(fault.ErrAborted, failure)
	case status == txLost:
		return fault.Broken(fault.ErrConnectionLost, failure)
	case l.conn.PgConn().IsBusy():
		return fault.ErrRowsOpen
	}
	return nil
}
