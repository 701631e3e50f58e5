package attempt

import (
	"context"
	"errors"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
)

// This file has what package claim asks of an attempt whose fn has returned.

var (
	errLeftOpen    = errors.New("pgidem: fn returned with a transaction of DB's or an inner call neither committed nor rolled back")
	errSessionOver = errors.Join(fault.ErrTxEnded, fault.ErrTxClosed)
)

// End implements claim.Attempt. A goroutine that fn has left behind may finish its transaction.
func (a *Attempt) End() {
	a.txLock.Close(a.errors().failure == nil)
	a.Conn.lock.Seize()
	defer a.Conn.lock.Unlock()
	a.Conn.rollBackCancelled(nil)
	a.stop()
}

// stop has a take no more calls. It waits for a Scan, since the connection's types are about to be given up.
func (a *Attempt) stop() {
	end := func() error {
		a.Conn.update(func() { a.tx.ended = true })
		return nil
	}
	if a.failIfStuck(a.Conn.lock.Scan(end)) != nil {
		_ = end()
	}
	if holder, _ := a.txLock.State(); holder != "" {
		_ = a.Fail(errLeftOpen)
	}
}

// WithConn runs statements of the library's, unless the session has ended. It does not wait for other goroutines' transactions.
func (a *Attempt) WithConn(run func() error) error {
	a.Conn.lock.Seize()
	defer a.Conn.lock.Unlock()
	if isClosed(a.tx.done) || locked(a.Conn, a.around.over) {
		return errSessionOver
	}
	return run()
}

// Interrupted implements claim.Attempt.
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

// Check implements claim.Attempt.
func (a *Attempt) Check(ctx context.Context) error {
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

// KeepRefusal implements claim.Attempt.
func (a *Attempt) KeepRefusal(ctx context.Context) (keep bool, loss, err error) {
	ctx, cancel := finish.Context(ctx) // the attempt may have outlived the request
	defer cancel()
	loss = a.Check(ctx)
	if loss == nil { // a transaction of fn's may have lost a conflict, and its writes
		_ = a.WithConn(func() error { return a.checkSnapshot(ctx) })
		loss = a.errors().failure
	}
	madeOneCall := locked(a.Conn, func() bool { return a.calls == 1 })
	switch {
	case loss == nil:
		return true, nil, nil
	case fault.SQLState(loss) == fault.LockTimedOut: // which may be what is refused, as after NOWAIT
	case fault.Transient(loss):
		return false, nil, loss
	case errors.Is(loss, errRolledBack), errors.Is(loss, fault.ErrAborted) && madeOneCall:
		return false, nil, nil
	}
	return false, loss, nil
}

// Rewind implements claim.Attempt.
func (a *Attempt) Rewind(ctx context.Context) error {
	return a.WithConn(func() error {
		if err := a.Send(ctx, claim.Statement{SQL: db.RollBackWork}); err != nil {
			return err
		}
		a.tx.savepoint.Rewound()
		a.Conn.update(func() { a.met.failure = nil })
		return a.tx.runPoolHooks(ctx, false)
	})
}
