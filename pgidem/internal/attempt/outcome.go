package attempt

import (
	"cmp"
	"context"
	"errors"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

var errNoCommit = errors.New("pgidem: AfterCommit and AfterAttempt cannot see the commit of the transaction that Do was given; " +
	"begin it on a DB from NewDB, or use Run")

// Result says why a's work has not been kept, as far as that is known. With no attempt, whatever was written stays.
func (a *Attempt) Result() error {
	if a == nil {
		return nil
	}
	return a.tx.savepoint.Result()
}

// Settled is closed when the session of a has ended.
func (a *Attempt) Settled() <-chan struct{} { return a.tx.done }

// Settle implements session.Attempt.
func (a *Attempt) Settle(outcome error) {
	a.settle(outcome)
	a.tx.own.End().Run()
}

func (a *Attempt) settle(outcome error) {
	a.tx.savepoint.Settle(outcome)
	close(a.tx.done)
}

// AfterCommit has run called after the commit, unless anything that is open now is rolled back.
// Like a statement, it waits for another goroutine's transaction rather than share its fate.
func (a *Attempt) AfterCommit(ctx context.Context, run func()) error {
	if errors.Is(a.Result(), fault.ErrUnseen) {
		return errNoCommit
	}
	if err := a.txLock.Lock(ctx); err != nil {
		return a.failIfStuck(err)
	}
	defer a.txLock.Unlock()
	if holder, _ := a.txLock.State(); holder != "" { // whose transaction may have been cancelled
		_ = a.WithConn(func() error {
			a.Conn.rollBackCancelled(nil)
			return nil
		})
	}
	a.Steps.NoteAfterCommit()
	queue := a.tx.innermost().after // which is that of a Step, if this goroutine is inside one
	return locked(a.Conn, func() error {
		if a.over() {
			return ErrOver
		}
		open := a.Conn.stack.Top()
		if a.Suspended() {
			open = a.tx.savepoint
		}
		queue.Add(func() {
			if open.Result() == nil {
				run()
			}
		})
		return nil
	})
}

// AfterAttempt has run called when the transaction has ended, or now if it has. It is called after
// an error too, since it may be all that releases a lock.
func (a *Attempt) AfterAttempt(run func(outcome error)) (err error) {
	if errors.Is(a.Result(), fault.ErrUnseen) {
		err = a.Fail(errNoCommit)
	}
	if !a.tx.after.Add(func() { run(a.Result()) }) {
		run(a.Result())
	}
	return err
}

// AwaitKept returns nil once the work of a, which is over, is part of what lies around it: the
// database, or another attempt. The wait is bounded wherever this may be the very goroutine that is
// to commit: in a codec, or in the caller of Do.
func (a *Attempt) AwaitKept(ctx context.Context) error {
	err := serial.Await(ctx, a.tx.done, fault.ErrUnseen)
	if errors.Is(err, fault.ErrUnseen) && locked(a.Conn, func() bool { return a.readyToCommit }) { // so only Postgres is slow
		err = serial.Await(ctx, a.tx.done, nil)
	} else if errors.Is(err, fault.ErrUnseen) {
		_ = a.Fail(serial.ErrEndHeldUp)
	}
	if err == nil && a.Result() == nil && a.enclosingTx != nil && (a.enclosingTx.kind == begun || a.enclosingTx.kind == outside) {
		err = serial.Await(ctx, a.enclosingTx.done, fault.ErrUnseen)
	}
	if result := a.Result(); err == nil && result != nil && !errors.Is(result, fault.ErrUnseen) {
		return fault.ErrNotKept
	}
	return cmp.Or(err, a.Result())
}
