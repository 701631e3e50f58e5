package protocol

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// conduct is what fn has done with its transaction. It is under turns.mu until fn returns.
type conduct struct {
	used, lentLargeObjects bool
	// spoiled is a misuse that rules out the commit.
	spoiled error
	// failure is the error of the last statement that failed, and transient that of the
	// last one that a retry may get past.
	failure, transient error
}

var (
	errRolledBack = errors.New("pgidem: fn called Rollback")
	errRowsOpen   = errors.New("pgidem: fn returned with rows or batch results still open")
	errMustCommit = errors.New("pgidem: fn must not commit; its writes commit together with the result")
)

// note records the error of one of fn's statements, and returns it.
func (a *Attempt) note(err error) error {
	if err == nil || errors.Is(err, pgx.ErrNoRows) || errors.Is(err, pgx.ErrTxClosed) || SQLState(err) == alreadyAborted {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	switch {
	case a.closed:
	case a.sqlTx != nil && errors.Is(err, io.EOF): // from lib/pq
		a.failure, a.transient = err, errConnectionLost
	case Transient(err):
		a.failure, a.transient = err, err
	default:
		a.failure = err
	}
	return err
}

func (a *Attempt) markUsed() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.used = true
}

// Used reports whether fn has used the transaction.
func (a *Attempt) Used() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.used
}

// rollBack is fn's Rollback. It reports false if the transaction was closed to fn already.
func (a *Attempt) rollBack() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return false
	}
	a.closed, a.spoiled = true, errRolledBack
	a.wakeAll()
	return true
}

// Interrupted returns an error if fn met a lost connection, a timeout or a serialization
// failure, in a nested transaction too. A handler rarely tells those from a bug, but its
// client should hear that a retry is worthwhile, and no such failure may be stored.
// Call it after fn has returned.
func (a *Attempt) Interrupted() error {
	switch {
	case a.tx != nil && txStatus(a.tx) == txLost:
		return &brokenError{errConnectionLost, a.failure}
	case a.transient != nil:
		return &brokenError{errAborted, a.transient}
	}
	return nil
}

// check says why fn's work cannot be kept although fn returned no error.
func (a *Attempt) check(ctx context.Context) error {
	if a.spoiled != nil {
		return a.spoiled
	}
	if err := a.broken(ctx); err != nil {
		return err
	}
	if len(a.nests) > 0 {
		return errors.New("pgidem: fn returned with a transaction of DB's neither committed nor rolled back")
	}
	if a.outer != nil && a.outer.probe != nil {
		if err := a.outer.probe(a); err != nil {
			return &brokenError{errConnectionLost, err}
		}
	}
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("pgidem: the work is rolled back: %w", err)
	}
	return nil
}

// broken says why the transaction cannot go on, or returns nil.
func (a *Attempt) broken(ctx context.Context) error {
	if a.sqlTx != nil {
		if a.open > 0 {
			return errRowsOpen
		}
		// database/sql does not show the state of a transaction.
		if a.failure != nil && ctx.Err() == nil {
			if err := a.exec(ctx, db.Ping); SQLState(err) == alreadyAborted {
				return &brokenError{errAborted, a.failure}
			} else if err != nil {
				return &brokenError{errConnectionLost, a.failure}
			}
		}
		return nil
	}
	switch status := txStatus(a.tx); {
	case status == txIdle:
		return ErrTxEnded
	case status == txAborted:
		return &brokenError{errAborted, a.failure}
	case status == txLost:
		return &brokenError{errConnectionLost, a.failure}
	case a.conn.PgConn().IsBusy():
		return errRowsOpen
	}
	return nil
}

// rewind undoes the work back to db.MarkWork, and leaves the claim.
func (a *Attempt) rewind(ctx context.Context) error {
	a.spoiled, a.failure, a.nests = nil, nil, nil
	return a.exec(ctx, db.RollBackWork)
}

// exec runs a command on either driver.
func (a *Attempt) exec(ctx context.Context, command string) error {
	if a.sqlTx != nil {
		return runSQL(ctx, a.sqlTx, Statement{SQL: command})
	}
	_, err := a.tx.Exec(ctx, command)
	return err
}
