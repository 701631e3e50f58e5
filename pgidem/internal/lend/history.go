package lend

import (
	"context"
	"errors"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// history is what fn has done with the transaction. It is under Loan.mu until fn returns.
type history struct {
	used, kept bool
	// misuse is something that rules out the commit.
	misuse error
	// failure is the error of the last statement that failed, and transient that of the
	// last one that a retry may get past.
	failure, transient error
}

// Note records the error of one of fn's statements, and returns it.
func (l *Loan) Note(err error) error {
	if err == nil || errors.Is(err, fault.ErrNoRows) || errors.Is(err, fault.ErrTxClosed) || fault.SQLState(err) == fault.AlreadyAborted {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closed {
		l.failure = err
		if transient := l.Conn.Transient(err); transient != nil {
			l.transient = transient
		}
	}
	return err
}

// fail rules out the commit, and returns the reason.
func (l *Loan) fail(misuse error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.misuse = misuse
	return misuse
}

// Used implements claim.Loan.
func (l *Loan) Used() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.used
}

// Kept implements claim.Loan.
func (l *Loan) Kept() { l.kept = true }

// KeptUnused reports whether fn succeeded without using the transaction.
func (l *Loan) KeptUnused() bool { return l != nil && l.kept && !l.Used() }

// Interrupted implements claim.Loan.
func (l *Loan) Interrupted() error {
	switch {
	case l.Conn.Lost():
		return fault.Broken(fault.ErrConnectionLost, l.failure)
	case l.transient != nil:
		return fault.Broken(fault.ErrAborted, l.transient)
	}
	return nil
}

// Check implements claim.Loan.
func (l *Loan) Check(ctx context.Context) error {
	if l.misuse != nil {
		return l.misuse
	}
	if err := l.Conn.Health(ctx, l.failure, l.openResults > 0); err != nil {
		return err
	}
	if len(l.nested) > 0 {
		return errors.New("pgidem: fn returned with a transaction of DB's neither committed nor rolled back")
	}
	return nil
}

// Rewind implements claim.Loan.
func (l *Loan) Rewind(ctx context.Context) error {
	l.misuse, l.failure, l.nested = nil, nil, nil
	return l.Conn.Command(ctx, db.RollBackWork)
}
