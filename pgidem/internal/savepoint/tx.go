package savepoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
)

// Whatever is sent beside another transaction gets a savepoint of its own, and Postgres is asked how
// many locks the session holds at its start and at its end. A write takes a lock on the new savepoint's
// transaction id. Nothing is asked about a statement that is beside no other.

var (
	errLostWrite = errors.New("pgidem: a rollback also undid a write or a lock that had been sent beside its transaction or savepoint; " +
		"send that before or after it")
	errUnguarded = errors.New("pgidem: a rollback may have undone what was sent through the Conn or the LargeObjects of another transaction; " +
		"take those from the transaction that rolls back")
	// ErrOutOfOrder is the error of a savepoint that cannot end.
	ErrOutOfOrder   = errors.New("pgidem: a transaction or savepoint was ended before one that began after it; inside an attempt they nest")
	errBesideBroken = errors.New("pgidem: a statement was sent beside a transaction that has failed or is read-only, " +
		"and inside an attempt it shares that state; end the transaction first")
)

// Begin begins a transaction in t, which holds an attempt.
func (t *Savepoint) Begin(ctx context.Context, level string, readOnly bool) (*Savepoint, error) {
	if err := cmp.Or(t.checkLevel(ctx, level, readOnly), t.CheckRetry(ctx)); err != nil {
		return nil, err
	}
	tx := &Savepoint{Attempt: t.Attempt, kind: begun, parent: t, readOnly: readOnly}
	err := tx.open(ctx)
	for other := tx.within; err == nil && other != t; other = other.within {
		if other.kind == begun {
			other.Overlapped, tx.Overlapped = true, true
		}
	}
	return tx, err
}

// open makes t a savepoint of the library's.
func (t *Savepoint) open(ctx context.Context) error {
	command := t.parent.stack.takeSpare()
	if t.readOnly {
		command += ";" + db.ReadOnly // until the savepoint ends
	}
	if command != "" {
		if err := t.Attempt.Send(ctx, db.Statement{SQL: command}); err != nil {
			return t.parent.ExplainAborted(err)
		}
	}
	return t.parent.stack.push(t).PrepareBeside(ctx)
}

// ExplainAborted fails the attempt if t has met err because another transaction has failed.
func (t *Savepoint) ExplainAborted(err error) error {
	if fault.SQLState(err) == fault.AlreadyAborted && t.stack.Top() != t {
		return fmt.Errorf("%w: %w", t.Attempt.Fail(errBesideBroken), err)
	}
	return err
}

// PrepareBeside prepares a new savepoint that is beside others. Inside it, their local settings do not hold.
func (t *Savepoint) PrepareBeside(ctx context.Context) (err error) {
	for other := t.within; other != t.parent; other = other.within {
		for _, s := range slices.Backward(other.settings) {
			err = cmp.Or(err, t.saveSetting(ctx, s.name), t.Attempt.Send(ctx, s.statement()))
		}
	}
	if err == nil && t.isBeside() && t.kind != holdsAttempt { // a Do writes its key, so there is no need to count
		t.locks, err = t.countLocks(ctx)
	}
	if err != nil {
		return t.Attempt.Fail(fmt.Errorf("pgidem: go in beside another transaction: %w", err))
	}
	return nil
}

// countLocks returns "" if Postgres cannot say.
func (t *Savepoint) countLocks(ctx context.Context) (_ string, err error) {
	if t.stack.canCount == "" {
		t.stack.canCount, err = t.Attempt.Ask(ctx, db.CanCountLocks)
	}
	if t.stack.canCount != "true" {
		return "", err
	}
	return t.Attempt.Ask(ctx, db.CountLocks)
}

// mayHaveWritten is false if t is beside others, and Postgres says that it has not written.
func (t *Savepoint) mayHaveWritten(ctx context.Context) bool {
	if t.locks == "" || t.missedByLocks {
		return true
	}
	locks, _ := t.countLocks(ctx) // if this fails, so does the release
	return locks != t.locks
}

// NoteWrites is called before t is released. If it is beside others and has written, they hold that write.
func (t *Savepoint) NoteWrites(ctx context.Context) {
	if !t.mayHaveWritten(ctx) {
		return
	}
	for other := t.within; other != t.parent; other = other.within {
		other.holdsWriteOf, other.Overlapped = t.Attempt, true
	}
}

// PrepareEnd reports whether t is open, with only savepoints after it that were made as text. Those end with it,
// so their writes are noted, and another transaction that goes on to use its own then fails.
func (t *Savepoint) PrepareEnd(ctx context.Context) bool {
	for later := t.stack.Top(); later != t; later = later.within {
		if later == nil || later.kind != text {
			return false
		}
		later.NoteWrites(ctx)
	}
	return true
}

// FailLater is called before a rollback to t, which holds an attempt. It fails whatever that is about to end too early,
// and counts the attempts that are open from t on. That is 0 if t is no longer open.
func (t *Savepoint) FailLater() (attempts int) {
	for later := t.stack.Top(); later != t; later = later.within {
		if later == nil {
			return 0
		} else if later.kind == holdsAttempt {
			attempts++
		}
		if later.kind == holdsAttempt || !later.isPartOf(t) {
			_ = later.Attempt.Fail(ErrOutOfOrder)
		}
	}
	return attempts + 1
}

// RolledBackTo records a rollback to t, which stays open.
func (t *Savepoint) RolledBackTo() {
	t.stack.top.Store(t)
	if t.holdsWriteOf != nil {
		_ = t.holdsWriteOf.Fail(errLostWrite)
	}
	for other := t.within; other != nil; other = other.within {
		if other.unguarded.Load() && other.owner != t.owner {
			_ = other.Attempt.Fail(errUnguarded)
		}
	}
}

// RolledBack records a rollback to t, and its release.
func (t *Savepoint) RolledBack() {
	if t.kind != wrapper { // whose one statement has failed, and said so
		t.RolledBackTo()
		t.Settle(ErrUndone)
	}
	t.stack.top.Store(t.within)
}

// End commits or rolls back a transaction from Begin, even if ctx is done. If a statement has failed in it, a commit is a rollback.
func (t *Savepoint) End(ctx context.Context, commit bool) error {
	a := t.Attempt
	release := commit && a.Health(ctx) == nil
	if release && t.stack.keepAsSpare(t) {
		return nil
	}
	ctx, cancel := finish.CleanupContext(ctx)
	defer cancel()
	if !t.PrepareEnd(ctx) {
		return a.Fail(ErrOutOfOrder)
	}
	refusal := fault.ErrCommitRolledBack
	if release {
		if err := t.endConstraints(ctx); err != nil {
			release, refusal = false, err
		}
	}
	command := db.RollBackNest + ";" + db.ReleaseNest
	if release {
		command = db.ReleaseNest
		t.NoteWrites(ctx)
	}
	if err := a.Send(ctx, db.Statement{SQL: command}); err != nil {
		return a.Fail(fmt.Errorf("pgidem: end a savepoint: %w", err))
	} else if release {
		return t.Released(ctx)
	}
	t.RolledBack()
	if commit {
		return refusal
	}
	return nil
}
