package onsql

import (
	"context"
	"database/sql"
	"errors"
	"io"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// lent is the transaction of a session. It implements lend.Conn.
type lent struct {
	tx *sql.Tx
	origin

	// guard is a transaction of the driver in driver.go, which leads to tx. It is made
	// when first asked for.
	mu      sync.Mutex
	guardDB *sql.DB
	guard   *sql.Tx
	revoked bool
}

func (l *lent) Lend(ctx context.Context) (context.Context, claim.Loan) { return lend.Start(ctx, l) }

// RawTxIn returns the transaction for an fn that is called with ctx. It has no guard, so it
// counts as used.
func RawTxIn(ctx context.Context) *sql.Tx {
	loan := lend.In(ctx)
	loan.Tx().Bypass()
	return loan.Conn.(*lent).tx
}

// TxOf returns the guarded transaction of a loan, or nil unless that is on database/sql.
func TxOf(loan *lend.Loan) *sql.Tx {
	if loan == nil {
		return nil
	}
	l, ok := loan.Conn.(*lent)
	if !ok {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.guard == nil {
		l.guardDB = sql.OpenDB(&connector{pool: l.pool, only: loan})
		l.guard, _ = l.guardDB.Begin() // sends nothing, and cannot fail
		if l.revoked {
			l.closeGuard()
		}
	}
	return l.guard
}

func (l *lent) Revoke() {
	l.mu.Lock()
	made := l.guard != nil
	l.revoked = true
	l.mu.Unlock() // closing waits for a goroutine that holds RawBytes, which may ask for the guard
	if made {
		l.closeGuard()
	}
}

func (l *lent) closeGuard() {
	_ = l.guard.Rollback() // does nothing to a loan that has ended
	_ = l.guardDB.Close()
}

func (l *lent) Command(ctx context.Context, sql string) error {
	return l.run(ctx, claim.Statement{SQL: sql})
}

func (l *lent) Isolation(ctx context.Context) (level string, err error) {
	err = l.tx.QueryRowContext(ctx, db.Isolation).Scan(&level)
	return level, err
}

func (*lent) Transient(err error) error {
	switch {
	case errors.Is(err, io.EOF): // from lib/pq
		return fault.ErrConnectionLost
	case fault.Transient(err):
		return err
	}
	return nil
}

// database/sql does not show the state of a transaction, so only a statement can tell.

func (*lent) Lost() bool { return false }

func (l *lent) Health(ctx context.Context, failure error, resultsOpen bool) error {
	if resultsOpen {
		return fault.ErrRowsOpen
	}
	if failure != nil && ctx.Err() == nil {
		if err := l.Command(ctx, db.Ping); fault.SQLState(err) == fault.AlreadyAborted {
			return fault.Broken(fault.ErrAborted, failure)
		} else if err != nil {
			return fault.Broken(fault.ErrConnectionLost, failure)
		}
	}
	return nil
}
