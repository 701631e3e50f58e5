package lend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// A Savepoint is a part of the loan's transaction that one handle may roll back: a transaction
// begun on a DB, a savepoint of the driver's or of an inner call, or the wrapper of one statement.
type Savepoint struct {
	owner   Handle
	outcome *Outcome
	// name is set if the library has made it, and joiner if it is a transaction begun on that DB.
	name   string
	joiner *Joiner
	// beside is true if it lies in a savepoint of another handle.
	beside, readOnly bool
	// isTx is true of a transaction and of an inner call, which fn has to finish.
	isTx bool
	// notified is true if it may hold a notification, and exposed if writes of its own that the loan has not seen.
	notified, exposed bool
	// ended is true once it is no longer open, and settled once its fate is recorded.
	ended, settled bool
	// These are the loan's counts at its start.
	firstMark, firstSent, firstFailure int

	// goroutine, if set, has other goroutines wait for its end, until it is found idle.
	goroutine string
	idle      bool
	// cancelled is closed if the driver is about to roll it back.
	cancelled <-chan struct{}
}

var (
	errRolledBack   = errors.New("pgidem: fn called Rollback")
	errOutOfOrder   = errors.New("pgidem: a transaction or savepoint was ended before one that began after it; inside an attempt they nest")
	errBesideBroken = errors.New("pgidem: a statement was sent beside a transaction that has failed or is read-only, " +
		"and inside an attempt it shares that state; end the transaction first")
)

// push records a savepoint that is about to be made through h.
func (h Handle) push() *Savepoint {
	l := h.loan
	sp := &Savepoint{owner: h, beside: h.isBeside(), firstMark: len(l.marks), firstSent: l.sent}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.savepoints, sp.firstFailure = append(l.savepoints, sp), l.failures
	return sp
}

// pop forgets sp and those that began after it, which have to be of the same handle.
func (l *Loan) pop(sp *Savepoint) (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.savepoints, sp)
	for _, inner := range l.savepoints[i:] {
		if inner.ended = true; inner.owner != sp.owner {
			err = l.failLocked(errOutOfOrder)
		}
	}
	l.savepoints = l.savepoints[:i]
	return err
}

func (l *Loan) hasOpenTx() bool {
	return slices.ContainsFunc(l.savepoints, func(sp *Savepoint) bool { return sp.isTx })
}

// open makes a savepoint of the library's. Its name is unique among the open ones, so that
// if a rollback of fn's has taken it away, no other can pass for it.
func (h Handle) open(ctx context.Context, readOnly bool) (*Savepoint, error) {
	l, command := h.loan, db.BeginNest
	if readOnly {
		command += ";" + db.ReadOnly // until the savepoint ends
	}
	if err := l.checkSnapshot(ctx); err != nil {
		return nil, err
	}
	name := fmt.Sprintf("pgidem_db_%d_%d", l.depth, len(l.savepoints))
	if err := h.noteStart(l.command(ctx, named(command, name))); err != nil {
		return nil, err
	}
	sp := h.push()
	sp.name, sp.readOnly = name, readOnly
	return sp, nil
}

// noteStart is note for the command that makes a savepoint.
func (h Handle) noteStart(err error) error {
	if fault.SQLState(err) == fault.AlreadyAborted && h.isBeside() {
		return fmt.Errorf("%w: %w", h.loan.Fail(errBesideBroken), err)
	}
	return h.note(err)
}

// close ends a savepoint from open. As with a real transaction, a commit that fails is a
// rollback, and a rollback does not need ctx to be alive.
func (l *Loan) close(ctx context.Context, sp *Savepoint, commit bool, writer Handle) (err error) {
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	if err := l.pop(sp); err != nil {
		return err
	}
	if commit && l.putOffRelease(ctx, sp) {
		l.settle(sp, true)
		return nil
	}
	if commit {
		if err = l.release(ctx, sp, writer, func() error { return l.command(ctx, named(db.ReleaseNest, sp.name)) }); err == nil {
			return nil
		} else if fault.SQLState(err) == fault.AlreadyAborted {
			err = fault.ErrCommitRolledBack
		}
	}
	if undoErr := l.rollBack(ctx, sp); undoErr != nil {
		return l.Fail(fmt.Errorf("pgidem: roll back a transaction of DB's: %w", undoErr))
	}
	return err
}

var strictness = map[string]int{"": 0, "read uncommitted": 0, "read committed": 0, "repeatable read": 1, "serializable": 2}

// checkSnapshot ends a loop that retries its transaction after a serialization failure.
// Where the snapshot is the attempt's, that would fail for ever.
func (l *Loan) checkSnapshot(ctx context.Context) error {
	if l.conflict == nil {
		return nil
	}
	if level, _ := l.Conn.Ask(ctx, db.Isolation); strictness[level] == 0 { // the next command meets the same error
		return nil
	}
	_ = l.Fail(fault.Broken(fault.ErrStaleSnapshot, l.conflict))
	return fault.ErrStaleSnapshot
}

// TxOptions say how to begin a transaction on a DB.
type TxOptions struct {
	Level    string
	ReadOnly bool
	// Cancelled, if set, is a channel at whose closing the driver rolls back by itself.
	Cancelled <-chan struct{}
}

// Begin begins a transaction on a DB, unless the loan's isolation is weaker than it asks for.
func (j *Joiner) Begin(ctx context.Context, l *Loan, options TxOptions) (tx Handle, err error) {
	h := l.DBHandle()
	if err := h.take(ctx); err != nil { // not Turn: a release that was put off goes with the savepoint
		return tx, err
	}
	defer l.give()
	if wanted, known := strictness[options.Level]; wanted > strictness[l.host.level] || !known {
		if has, err := l.Conn.Ask(ctx, db.Isolation); err != nil {
			return tx, h.noteStart(err)
		} else if !known || strictness[has] < wanted {
			return tx, fmt.Errorf("pgidem: BeginTx asks for %q, but the attempt that it would join is at %q; "+
				"give the attempt that level with WithIsolation", options.Level, has)
		}
	}
	sp, err := h.begin(ctx, options.ReadOnly)
	if err == nil {
		tx, sp.isTx = Handle{l, true, sp}, true
		sp.joiner, sp.owner, sp.outcome, sp.goroutine, sp.cancelled = j, tx, NewOutcome(), Goroutine(), options.Cancelled
	}
	return tx, err
}

// Outcome returns that of a transaction from Begin, or else nil. It has hooks only in a test's transaction.
func (h Handle) Outcome() *Outcome {
	if h.begun == nil {
		return nil
	}
	return h.begun.outcome
}

// End commits or rolls back a transaction from Begin. The transaction that fn is given refuses
// to commit, and its rollback fails the attempt.
func (h Handle) End(ctx context.Context, commit bool) error {
	l := h.loan
	switch {
	case h.begun != nil:
		wait, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
		defer cancel()
		return h.Turn(wait, func() error { // if that fails, the attempt cannot commit while h is open
			if commit {
				_ = h.begun.outcome.BeforeCommit(ctx, l.Conn.Ask) // the release fails with it
			}
			if commit && ctx.Err() != nil {
				return cmp.Or(l.close(ctx, h.begun, false, h), h.note(ctx.Err()))
			}
			return l.close(ctx, h.begun, commit, l.DBHandle())
		})
	case !h.Open():
		return fault.ErrTxClosed
	case commit:
		return fault.ErrMustNotCommit
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.returned {
		return fault.ErrTxClosed
	}
	_ = l.failLocked(errRolledBack)
	l.closed = true
	l.outcome.Settle(false)
	l.wakeAll()
	return nil
}

// Savepoint makes a call with which the driver makes a savepoint: in parent, unless that is nil.
func (h Handle) Savepoint(ctx context.Context, parent *Savepoint, call func() error) (*Savepoint, error) {
	return h.savepoint(ctx, parent, false, call)
}

func (h Handle) savepoint(ctx context.Context, parent *Savepoint, isTx bool, call func() error) (sp *Savepoint, err error) {
	err = h.Turn(ctx, func() error {
		if err := h.noteStart(call()); err != nil {
			return err
		}
		sp = h.push()
		sp.isTx = isTx
		if sp.outcome = h.Host(parent).outcome.Inner(); sp.beside {
			sp.goroutine = Goroutine()
		}
		return nil
	})
	return sp, err
}

// EndSavepoint makes a call with which the driver releases sp, or rolls back to it.
func (h Handle) EndSavepoint(ctx context.Context, sp *Savepoint, commit bool, call func() error) error {
	l := h.loan
	return h.Turn(ctx, func() (err error) {
		if sp.ended { // the driver or Postgres says so
			return h.note(call())
		}
		if err := l.pop(sp); err != nil {
			return err
		}
		cleanup, cancel := cleanupContext(ctx)
		defer cancel()
		if commit {
			err = l.release(cleanup, sp, h, call)
			sp.outcome.Settle(false) // unless release has
		} else {
			err = h.note(call())
			l.settle(sp, false)
		}
		if err != nil && sp.beside { // the state that h is left in would pass for another handle's
			_ = l.Fail(errBesideBroken)
		}
		return err
	})
}
