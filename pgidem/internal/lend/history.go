package lend

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// history is what fn has done with the transaction. It stays as it is once revoked is true.
type history struct {
	used, revoked bool
	// exposed is true if fn has a way past the loan, and txExposed if that is to the transaction that it is given.
	exposed, txExposed bool
	// misuse is the first thing that ruled out the commit.
	misuse error
	// failure is the error of the last statement that failed, and transient that of the
	// last one that a retry may get past.
	failure, transient error
	failures           int
	// beganFirst is true if the first thing that fn did was to begin a transaction on a DB.
	beganFirst bool
	// unreleased is the release of a savepoint, if that has been put off.
	unreleased string

	// These belong to whoever has the turn. sent counts statements, wrapped is true if one has
	// had a savepoint of its own, and conflict is the last serialization failure.
	sent     int
	wrapped  bool
	conflict error
	// wroteThroughDB is true if a DB has sent what looks like a write.
	wroteThroughDB bool
	// checked is true once no more code of the caller's is to run before the session ends.
	checked atomic.Bool
}

// note records the error of one of h's statements, and returns it.
func (h Handle) note(err error) error {
	state := fault.SQLState(err)
	if err == nil || errors.Is(err, fault.ErrNoRows) || errors.Is(err, fault.ErrTxClosed) || state == fault.AlreadyAborted {
		return err
	}
	l := h.loan
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failures++
	l.failure, l.transient = err, cmp.Or(l.Conn.Transient(err), l.transient)
	switch {
	case state == fault.SerializationFailure:
		l.conflict = err
	case state == fault.NoSavepoint && (l.wrapped || h.viaDB && (h.begun == nil || h.begun.ended)):
		_ = l.failLocked(errOutOfOrder)
	case state == fault.ReadOnly && (h.begun == nil || !h.begun.readOnly) &&
		slices.ContainsFunc(l.savepoints, func(sp *Savepoint) bool { return sp.readOnly }):
		_ = l.failLocked(errBesideBroken)
	}
	return err
}

func (l *Loan) lastFailure() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failure
}

// Fail rules out the commit, and returns the reason.
func (l *Loan) Fail(misuse error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failLocked(misuse)
}

func (l *Loan) failLocked(misuse error) error {
	if !l.revoked {
		l.misuse = cmp.Or(l.misuse, misuse)
	}
	return misuse
}

// Used implements claim.Loan.
func (l *Loan) Used() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.used
}

// Aside runs statements of the library's own, which do not count as use by fn.
func (l *Loan) Aside(run func()) {
	used := l.Used()
	run()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.used = used
}

// KeptUnused reports whether fn succeeded without using the transaction.
func (l *Loan) KeptUnused() bool { return l != nil && l.outcome.kept.Load() && !l.Used() }

// WroteThroughDB reports whether fn, which has returned, sent what looks like a write through a DB.
func (l *Loan) WroteThroughDB() bool { return l.wroteThroughDB }

// Interrupted implements claim.Loan.
func (l *Loan) Interrupted() error {
	switch {
	case l.Conn.Lost():
		return fault.Broken(fault.ErrConnectionLost, l.failure)
	case errors.Is(l.misuse, fault.ErrStaleSnapshot):
		return l.misuse
	case l.transient != nil:
		return fault.Broken(fault.ErrAborted, l.transient)
	}
	return nil
}

// Check implements claim.Loan.
func (l *Loan) Check(ctx context.Context) error {
	l.checked.Store(true)
	if l.misuse != nil && !errors.Is(l.misuse, errBesideBroken) {
		return l.misuse
	}
	// The transaction that had failed may be the attempt's own.
	if err := l.Conn.Health(ctx, l.failure, l.openResults > 0); l.misuse != nil {
		return fault.Join(l.misuse, err)
	} else if err != nil {
		return err
	}
	if l.hasOpenTx() {
		return errors.New("pgidem: fn returned with a transaction of DB's or an inner call neither committed nor rolled back")
	}
	if len(l.marks) > 0 && ctx.Err() == nil {
		if err := l.moveMark(ctx, "checked"); err != nil {
			return err
		}
		l.marks = nil
	}
	if err := l.outcome.BeforeCommit(ctx, l.Conn.Ask); err != nil {
		return fault.ExplainStoring(err)
	}
	return nil
}

// KeepRefusal implements claim.Loan.
func (l *Loan) KeepRefusal(ctx context.Context) (keep bool, loss, err error) {
	ctx, cancel := cleanupContext(ctx) // the attempt may have outlived the request
	defer cancel()
	if loss = l.Check(ctx); loss == nil && l.exposed { // a statement may have failed unseen
		loss = l.Conn.Command(ctx, db.Ping)
	}
	if loss == nil && l.checkSnapshot(ctx) != nil { // a transaction of fn's has lost a conflict, and its writes
		loss = fault.Broken(fault.ErrStaleSnapshot, l.conflict)
	}
	switch {
	case loss == nil:
		return true, nil, nil
	case fault.SQLState(loss) == fault.LockTimedOut: // which may be what is refused, as after NOWAIT
	case fault.Transient(loss):
		return false, nil, loss
	case errors.Is(loss, errRolledBack), errors.Is(loss, fault.ErrAborted) && l.sent == 1 && !l.exposed:
		return false, nil, nil
	}
	return false, loss, nil
}

// Rewind implements claim.Loan.
func (l *Loan) Rewind(ctx context.Context) error {
	l.mu.Lock()
	l.misuse, l.failure, l.savepoints, l.marks, l.unreleased = nil, nil, nil, nil, ""
	if l.streaming == nil {
		l.openResults = 0
	}
	l.mu.Unlock()
	return l.Conn.Command(ctx, db.RollBackWork)
}
