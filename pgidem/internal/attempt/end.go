package attempt

import (
	"context"
	"errors"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

// This file has what package claim asks of an attempt whose fn has returned.

var (
	errLeftOpen    = errors.New("pgidem: fn returned with a transaction of DB's or an inner call neither committed nor rolled back")
	errSessionOver = errors.Join(fault.ErrTxEnded, fault.ErrTxClosed)
)

// End implements session.Attempt. A goroutine that fn has left behind may finish its transaction.
func (a *Attempt) End() {
	a.txLock.Close(a.Errors().Failure == nil)
	a.suspension.mu.Lock()
	defer a.suspension.mu.Unlock()
	a.Conn.lock.ForceLock()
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
	a.Conn.lock.ForceLock()
	defer a.Conn.lock.Unlock()
	if hasNoConn := a.enclosing == nil && a.Suspended(); hasNoConn || serial.IsClosed(a.tx.done) || locked(a.Conn, a.enclosing.over) {
		return errSessionOver
	}
	return run()
}

// Interrupted implements session.Attempt.
func (a *Attempt) Interrupted() error {
	health := a.WithConn(func() error { return a.Health(context.Background()) })
	switch seen := a.Errors(); {
	case errors.Is(seen.Failure, fault.ErrRowsOpen): // for which the library has closed the connection
		return nil
	case errors.Is(health, fault.ErrConnectionLost):
		return health
	case errors.Is(seen.Failure, fault.ErrStaleSnapshot), errors.Is(seen.Failure, fault.ErrDeadlocks):
		return seen.Failure
	case seen.MayPass():
		return fault.Broken(fault.ErrAborted, seen.Transient)
	}
	return nil
}

// Check implements session.Attempt.
func (a *Attempt) Check(ctx context.Context) error {
	if a.Suspended() {
		a.Conn.update(func() { a.readyToCommit = true })
		return a.Errors().Failure
	}
	return a.WithConn(func() error {
		if err := a.Errors().Failure; err != nil {
			return err
		}
		if err := a.Health(ctx); err != nil {
			return err
		}
		if err := a.tx.runPoolHooks(ctx, false); err != nil {
			return err
		}
		return locked(a.Conn, func() error {
			a.readyToCommit = true
			return a.enclosing.refusal()
		})
	})
}

// CheckRetry fails a if one of its transactions has lost a conflict, and with that its writes.
func (a *Attempt) CheckRetry(ctx context.Context) error {
	_ = a.WithConn(func() error { return a.tx.savepoint.CheckRetry(ctx) })
	return a.Errors().Failure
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
		a.tx.savepoint.RolledBackTo()
		a.Conn.update(func() { a.seen.Failure = nil })
		return a.tx.runPoolHooks(ctx, false)
	})
}
