package attempt

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/session"
	"github.com/pgidem/idempotency/pgidem/internal/step"
)

// A step commits the attempt's transaction, and the attempt is then suspended: it has no transaction
// and no connection. Its next call resumes it, with a new driver under the same Conn. So the transaction
// that fn was given, and the functions that wait for the end, last through all steps.

type suspension struct {
	// mu is held while the attempt's session opens or ends. Take it before the connection.
	mu sync.Mutex
	// inAPICall is true while the function of a Call runs.
	suspended, inAPICall atomic.Bool
	// usesBefore is Attempt.Uses at the last commit. sentWrite is true after a later write that Postgres cannot be asked about.
	usesBefore atomic.Int64
	sentWrite  atomic.Bool
}

// AllowSteps implements session.Attempt.
func (a *Attempt) AllowSteps(row session.Steps) { a.Steps.Row = row }

// Suspended implements session.Attempt.
func (a *Attempt) Suspended() bool { return a.suspension.suspended.Load() }

// StepFailure implements session.Attempt.
func (a *Attempt) StepFailure() error { return a.Steps.Failure() }

// FailStep is Fail, and makes reason the answer of the attempt.
func (a *Attempt) FailStep(reason error) error {
	a.Steps.Fail(reason)
	return a.Fail(reason)
}

// StartStep begins a Step or a Call, which has the attempt to itself until EndStep.
func (a *Attempt) StartStep(ctx context.Context, name string) error {
	if err := cmp.Or(a.tx.refusal(), ctx.Err()); err != nil {
		return asClosed(err)
	}
	if err := a.Steps.Start(name); err != nil {
		return a.FailStep(fault.InStep(name, err))
	}
	if err := a.txLock.Lock(ctx); err != nil {
		a.Steps.Stop()
		return asClosed(a.failIfStuck(err))
	}
	a.txLock.Keep() // as Begin does, so that this goroutine can take the lock again
	a.txLock.Unlock()
	return nil
}

// EndStep lets other goroutines in again.
func (a *Attempt) EndStep() {
	a.Steps.Stop()
	a.txLock.Unlock()
}

// CheckUnwritten returns an error if the commit of a step would keep anything that is not the step's.
func (a *Attempt) CheckUnwritten(ctx context.Context) error {
	if a.isUntouched() {
		return nil
	}
	return a.tx.do(ctx, false, func() error {
		if a.Conn.stack.Top() != a.tx.savepoint {
			return step.ErrOpen
		}
		return a.findWrite(ctx)
	})
}

// FindLastWrite returns step.ErrWrote if fn, which has returned, has written since its last step.
func (a *Attempt) FindLastWrite(ctx context.Context) error {
	if a.isUntouched() {
		return nil
	}
	return a.WithConn(func() error { return a.findWrite(ctx) })
}

func (a *Attempt) isUntouched() bool {
	return a.Suspended() || a.Uses() == a.suspension.usesBefore.Load()
}

// findWrite needs the connection.
func (a *Attempt) findWrite(ctx context.Context) error {
	wrote, err := a.suspension.sentWrite.Load(), a.Health(ctx)
	if err == nil && !wrote && a.enclosing == nil {
		err = a.Send(ctx, db.Statement{SQL: db.HasWritten, Dest: []any{&wrote}})
	}
	if err == nil && wrote {
		return step.ErrWrote
	}
	return err
}

// Commit records point and commits, in a transaction of its own if a is suspended. It leaves a suspended.
func (a *Attempt) Commit(ctx context.Context, point session.Checkpoint) (err error) {
	a.suspension.mu.Lock()
	defer a.suspension.mu.Unlock()
	if a.Over() {
		return fault.ErrTxClosed
	}
	err = fault.ErrOutcomeUnknown // should a tracer panic
	defer func() {
		if err != nil {
			err = a.FailStep(err)
		}
	}()
	ctx = finish.WithValuesOf(ctx, a.tx.ctx) // by which a pool may pick the database
	if !a.Suspended() {
		a.suspend()
	} else if _, set := a.Steps.Row.KeyAndSettings(); set.Keyless {
		return nil
	} else if _, err := a.Steps.Row.Reopen(ctx); err != nil {
		return err
	}
	return a.Steps.Row.Commit(ctx, point)
}

// suspend waits for any call or Scan, since the connection is about to be given up.
func (a *Attempt) suspend() {
	a.Conn.lock.ForceLock()
	defer a.Conn.lock.Unlock()
	a.afterScans(func() { a.suspension.suspended.Store(true) })
	a.suspension.usesBefore.Store(a.Uses())
	a.suspension.sentWrite.Store(false)
}

// SetInAPICall says whether the function of a Call is running, which must not resume the attempt.
func (a *Attempt) SetInAPICall(inAPICall bool) { a.suspension.inAPICall.Store(inAPICall) }

// EnsureTx gives a its transaction back, for a caller that needs the connection and makes no call.
func (a *Attempt) EnsureTx(ctx context.Context) error {
	if !a.Suspended() {
		return nil
	}
	return a.tx.do(ctx, false, func() error { return nil })
}

// resumeForStatement is Resume while fn runs. The caller holds txLock.
func (a *Attempt) resumeForStatement(ctx context.Context) error {
	if !a.Suspended() {
		return nil
	}
	a.suspension.mu.Lock()
	defer a.suspension.mu.Unlock()
	switch {
	case a.Over():
		return ErrOver
	case a.suspension.inAPICall.Load():
		return step.ErrInCall
	}
	return a.Resume(ctx)
}

// Resume implements session.Attempt.
func (a *Attempt) Resume(ctx context.Context) error {
	if !a.Suspended() {
		return nil
	}
	session, err := a.Steps.Row.Reopen(finish.WithValuesOf(ctx, a.tx.ctx))
	if err != nil {
		return a.FailStep(err)
	}
	c := a.Conn
	c.lock.ForceLock()
	defer c.lock.Unlock()
	if session.OwnsTx() {
		_, started := session.Start(ctx)
		fresh := started.(*Attempt).Conn
		c.stack.Restart(&fresh.stack)
		c.lastFailed, c.hooksRanFor = false, &a.tx
		c.update(func() { c.driver, a.seen.Conflict, a.seen.Deadlocks = fresh.driver, nil, 0 })
	}
	a.suspension.suspended.Store(false)
	return nil
}

// StepSession returns the session of a Step: a savepoint, whose Keep goes on to commit with point.
func (a *Attempt) StepSession(point *session.Checkpoint) session.Session {
	return stepSession{&nested{in: &a.tx}, point}
}

type stepSession struct {
	*nested
	point *session.Checkpoint
}

func (s stepSession) Start(ctx context.Context) (context.Context, session.Attempt) {
	t := &s.attempt.tx
	t.after = &t.own // so that AfterCommit and AfterAttempt wait for the step, and not for the attempt
	return s.nested.Start(ctx)
}

func (s stepSession) Keep(ctx context.Context, last []db.Statement) error {
	if err := s.nested.Keep(ctx, last); err != nil {
		return err
	}
	return s.in.attempt.Commit(ctx, *s.point)
}
