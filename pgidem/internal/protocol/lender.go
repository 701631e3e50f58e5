package protocol

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// lender lends a pgx transaction to fn, and keeps track of what fn does with it.
type lender struct {
	tx pgx.Tx
	// closed is atomic because goroutines that fn leaves behind may read it.
	closed           atomic.Bool
	rolledBack       bool
	lentLargeObjects bool
	// failure is the error of the last statement that failed.
	failure error
}

func lend[T any](l *lender, fn func(context.Context, pgx.Tx) (T, error)) func(context.Context) (T, error) {
	if fn == nil {
		return nil
	}
	return func(ctx context.Context) (T, error) {
		defer l.closed.Store(true)
		return fn(ctx, &guard{lender: l, inner: l.tx})
	}
}

func (l *lender) note(err error) error {
	if err != nil && !l.closed.Load() && !errors.Is(err, pgx.ErrNoRows) &&
		!errors.Is(err, pgx.ErrTxClosed) && SQLState(err) != alreadyAborted {
		l.failure = err
	}
	return err
}

// broken says why the transaction cannot go on, or returns nil.
func (l *lender) broken() error {
	switch txStatus(l.tx) {
	case txIdle:
		return ErrTxEnded
	case txAborted:
		return &brokenError{errAborted, l.failure}
	case 0:
		return &brokenError{errConnectionLost, l.failure}
	}
	return nil
}

// Broken says why a transaction lent to fn cannot go on, or returns nil.
func Broken(tx pgx.Tx) error {
	if g, ok := tx.(*guard); ok {
		return g.lender.broken()
	}
	return nil
}

// check says why fn's work cannot be kept although fn returned no error.
func (l *lender) check(ctx context.Context) error {
	if l.rolledBack {
		return errors.New("pgidem: fn called Rollback")
	}
	if err := l.broken(); err != nil {
		return err
	}
	if l.tx.Conn().PgConn().IsBusy() {
		return errors.New("pgidem: fn returned with rows or batch results still open")
	}
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("pgidem: the work is rolled back: %w", err)
	}
	return nil
}

func (l *lender) Rewind(ctx context.Context) error {
	l.rolledBack = false
	_, err := l.tx.Exec(ctx, db.RollBackWork)
	return err
}
