package attempt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

const hasEnded = "pgidem: the context is that of an attempt that has ended, "

// These are the errors of a call that comes after its attempt.
var (
	ErrNotKept = fmt.Errorf(hasEnded+"and its work was not kept; pass the context through pgidem.Detach "+
		"to use the pool regardless: %w", fault.ErrTxClosed)
	ErrUnseen = fmt.Errorf(hasEnded+"and has not seen it commit; begin the transaction on DB, "+
		"or pass the context through pgidem.Detach to use the pool regardless: %w", fault.ErrTxClosed)
)

var errNoCommit = errors.New("pgidem: AfterCommit and AfterAttempt cannot see the commit of the transaction that Do was given; " +
	"begin it on a DB from NewDB, or use Run")

// Due are functions of the user's.
type Due []func()

// Run runs them in order.
func (due Due) Run() {
	for _, run := range slices.Backward(due) {
		defer run() // so that runtime.Goexit skips none
	}
}

// afterEnd has the functions that wait for the end of one transaction. Conn.mu guards it.
type afterEnd struct {
	of    *Tx
	funcs Due
	taken bool
}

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
	a.tx.takeDue().Run()
}

func (a *Attempt) settle(outcome error) {
	a.tx.savepoint.Settle(outcome)
	close(a.tx.done)
}

// takeDue returns, once, what has waited for t to end.
func (t *Tx) takeDue() (due Due) {
	t.attempt.Conn.update(func() {
		if after := t.after; after != nil && after.of == t {
			due, after.funcs, after.taken = after.funcs, nil, true
		}
	})
	return due
}

// AfterCommit has run called after the commit, unless anything that is open now is rolled back.
// Like a statement, it waits for another goroutine's transaction rather than share its fate.
func (a *Attempt) AfterCommit(ctx context.Context, run func()) error {
	if errors.Is(a.Result(), ErrUnseen) {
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
	after := a.tx.innermost().after // which is that of a Step, if this goroutine is inside one
	return locked(a.Conn, func() error {
		if a.over() {
			return ErrOver
		}
		open := a.Conn.stack.Top()
		if a.Suspended() {
			open = a.tx.savepoint
		}
		after.funcs = append(after.funcs, func() {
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
	if errors.Is(a.Result(), ErrUnseen) {
		err = a.Fail(errNoCommit)
	}
	after := a.tx.after
	a.Conn.mu.Lock()
	late := after.taken
	if !late {
		after.funcs = append(after.funcs, func() { run(a.Result()) })
	}
	a.Conn.mu.Unlock()
	if late {
		run(a.Result())
	}
	return err
}

// AwaitKept returns nil once the work of a, which is over, is part of what lies around it: the
// database, or another attempt. The wait is bounded wherever this may be the very goroutine that is
// to commit: in a codec, or in the caller of Do.
func (a *Attempt) AwaitKept(ctx context.Context) error {
	err := awaitClosed(ctx, a.tx.done, time.After(serial.Timeout))
	if errors.Is(err, ErrUnseen) && locked(a.Conn, func() bool { return a.checked }) {
		err = awaitClosed(ctx, a.tx.done, nil)
	}
	if err == nil && a.Result() == nil && a.in != nil && (a.in.kind == begun || a.in.kind == outside) {
		err = awaitClosed(ctx, a.in.done, time.After(serial.Timeout))
	}
	if result := a.Result(); err == nil && result != nil && !errors.Is(result, ErrUnseen) {
		return ErrNotKept
	}
	return cmp.Or(err, a.Result())
}

func awaitClosed(ctx context.Context, done <-chan struct{}, timeout <-chan time.Time) error {
	if isClosed(done) {
		return nil
	}
	select {
	case <-done:
		return nil
	case <-timeout:
		return ErrUnseen
	case <-ctx.Done():
		return ctx.Err()
	}
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
