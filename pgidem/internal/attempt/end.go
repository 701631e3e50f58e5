package attempt

import (
	"context"
	"errors"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// This file has what package claim asks of an attempt whose fn has returned.

var (
	errLeftOpen    = errors.New("pgidem: fn returned with a transaction of DB's or an inner call neither committed nor rolled back")
	errSessionOver = errors.Join(fault.ErrTxEnded, fault.ErrTxClosed)
)

// End implements session.Attempt. A goroutine that fn has left behind may finish its transaction.
func (a *Attempt) End() {
	a.txLock.Close(a.errors().failure == nil)
	a.steps.session.Lock()
	defer a.steps.session.Unlock()
	a.Conn.lock.Seize()
	defer a.Conn.lock.Unlock()
	a.Conn.rollBackCancelled(nil)
	a.stop()
}

// afterScans calls change when no Scan is running, since the connection's types are about to be given up.
func (a *Attempt) afterScans(change func()) {
	run := func() error {
		change()
		return nil
	}
	if a.failIfStuck(a.Conn.lock.Scan(run)) != nil {
		change()
	}
}

// stop has a take no more calls.
func (a *Attempt) stop() {
	a.afterScans(func() { a.Conn.update(func() { a.tx.ended = true }) })
	if holder, _ := a.txLock.State(); holder != "" {
		_ = a.Fail(errLeftOpen)
	}
}

// WithConn runs statements of the library's, unless the session has ended. It does not wait for other goroutines' transactions.
func (a *Attempt) WithConn(run func() error) error {
	a.Conn.lock.Seize()
	defer a.Conn.lock.Unlock()
	if hasNoConn := a.around == nil && a.Suspended(); hasNoConn || isClosed(a.tx.done) || locked(a.Conn, a.around.over) {
		return errSessionOver
	}
	return run()
}

// Interrupted implements session.Attempt.
func (a *Attempt) Interrupted() error {
	health := a.WithConn(func() error { return a.Health(context.Background()) })
	switch met := a.errors(); {
	case errors.Is(met.failure, fault.ErrRowsOpen): // for which the library has closed the connection
		return nil
	case errors.Is(health, fault.ErrConnectionLost):
		return health
	case errors.Is(met.failure, fault.ErrStaleSnapshot):
		return met.failure
	case met.transient != nil:
		return fault.Broken(fault.ErrAborted, met.transient)
	}
	return nil
}

// Check implements session.Attempt.
func (a *Attempt) Check(ctx context.Context) error {
	if a.Suspended() {
		a.Conn.update(func() { a.checked = true })
		return a.errors().failure
	}
	return a.WithConn(func() error {
		if err := a.errors().failure; err != nil {
			return err
		}
		if err := a.Health(ctx); err != nil {
			return err
		}
		if err := a.tx.runPoolHooks(ctx, false); err != nil {
			return err
		}
		return locked(a.Conn, func() error {
			a.checked = true
			return a.around.refusal()
		})
	})
}

// KeepRefusal implements session.Attempt.
func (a *Attempt) KeepRefusal(ctx context.Context) (fate session.Fate, loss, err error) {
	ctx, cancel := finish.Context(ctx) // the attempt may have outlived the request
	defer cancel()
	loss = a.Check(ctx)
	if loss == nil { // a transaction of fn's may have lost a conflict, and its writes
		_ = a.WithConn(func() error { return a.checkSnapshot(ctx) })
		loss = a.errors().failure
	}
	cameToStep := locked(a.Conn, func() bool { return len(a.steps.names) > 0 })
	madeOneCall := locked(a.Conn, func() bool { return a.calls == 1 })
	switch {
	case loss == nil && cameToStep && a.Steps().Unfinished():
		return a.refusalAfterStep(ctx)
	case loss == nil:
		return session.CommitAndForget, nil, nil
	case fault.SQLState(loss) == fault.LockTimedOut: // which may be what is refused, as after NOWAIT
	case fault.Transient(loss):
		return session.RollBack, nil, loss
	case errors.Is(loss, errRolledBack), errors.Is(loss, fault.ErrAborted) && madeOneCall:
		return session.RollBack, nil, nil
	}
	return session.RollBack, loss, nil
}

// refusalAfterStep stores a refusal that has written. Its writes most likely undo a step, and would do so again at each retry.
func (a *Attempt) refusalAfterStep(ctx context.Context) (fate session.Fate, loss, err error) {
	wrote := false
	if !a.isUntouched() {
		err = a.WithConn(func() (err error) {
			wrote, err = a.hasWritten(ctx)
			return err
		})
	}
	if !wrote {
		return session.RollBack, nil, err
	}
	if behind := a.CheckCaughtUp(); behind != nil { // so it may undo a step on which a later one rests
		return session.RollBack, behind, nil
	}
	return session.Commit, nil, a.Interrupted() // which a retry may get past, so it must not get this answer
}

// Rewind implements session.Attempt.
func (a *Attempt) Rewind(ctx context.Context) error {
	if a.Suspended() {
		return nil
	}
	return a.WithConn(func() error {
		if err := a.Send(ctx, db.Statement{SQL: db.RollBackWork}); err != nil {
			return err
		}
		a.tx.savepoint.Rewound()
		a.Conn.update(func() { a.met.failure = nil })
		return a.tx.runPoolHooks(ctx, false)
	})
}
