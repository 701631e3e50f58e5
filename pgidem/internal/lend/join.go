package lend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// A Pool is a driver's pool.
type Pool interface {
	// Owns reports whether the transaction of a loan is on this pool.
	Owns(*Loan) bool
}

// A Joiner finds the loan that one DB is to use, and remembers what it has logged.
type Joiner struct {
	warnOtherPool, warnUndone, warnUnseen sync.Once
	warnedOfExposure                      atomic.Bool
}

const attemptOver = "pgidem: the context is that of an attempt that has ended"

var (
	// errClosed is how a loan tells Route to go on. It never reaches fn.
	errClosed = errors.New(attemptOver)
	errUndone = fmt.Errorf(attemptOver+", and its work was not kept; pass the context through pgidem.Detach "+
		"to use the pool regardless: %w", fault.ErrTxClosed)
	errUnseen = fmt.Errorf(attemptOver+", and has not seen it commit; begin the transaction on DB, "+
		"or pass the context through pgidem.Detach to use the pool regardless: %w", fault.ErrTxClosed)
)

// Route makes call on the innermost loan of ctx on pool. If that has ended, it waits for the
// outcome, and passes over a loan whose work was kept. joined is false if the pool is to be used.
func (j *Joiner) Route(ctx context.Context, pool Pool, call func(*Loan) error) (joined bool, err error) {
	otherPool := false
	for l := In(ctx); l != nil; {
		if !pool.Owns(l) {
			l, otherPool = l.outer, true
			continue
		}
		if !l.Closed() {
			if err := call(l); !errors.Is(err, errClosed) {
				return true, err
			}
		}
		if err := l.awaitKept(ctx); err != nil {
			j.warnLate(ctx, err)
			return true, err
		}
		l = cmp.Or(l.host.handle.loan, l.outer)
	}
	if err := pendingOn(ctx, pool).Err(); err != nil {
		return true, err
	}
	if otherPool {
		j.warnOtherPool.Do(func() {
			slog.WarnContext(ctx, "pgidem: DB is used inside an attempt on another pool or driver, so it uses its own pool "+
				"and a retry repeats its writes; write through the attempt's pool and driver, since it covers no other, "+
				"or pass the context through pgidem.Detach if that is meant")
		})
	}
	return false, nil
}

// warnLate logs what a goroutine in the background may never look at.
func (j *Joiner) warnLate(ctx context.Context, err error) {
	warn := func() { slog.WarnContext(ctx, err.Error()) }
	if errors.Is(err, errUndone) {
		j.warnUndone.Do(warn)
	} else if errors.Is(err, errUnseen) {
		j.warnUnseen.Do(warn)
	}
}

// awaitKept returns nil once l's work is part of what lies around it: the database, or another loan.
func (l *Loan) awaitKept(ctx context.Context) error {
	// Waits are bounded wherever this may be the very goroutine that is to commit: in a codec, or
	// in the caller of Do.
	err := l.outcome.await(ctx, time.After(patience))
	if errors.Is(err, errUnseen) && l.checked.Load() {
		err = l.outcome.await(ctx, nil)
	}
	if err != nil {
		return err
	}
	if l.host == (Host{}) {
		return errUnseen
	}
	return l.host.outcome.await(ctx, time.After(patience))
}

// Settle implements claim.Loan.
func (l *Loan) Settle(kept bool) {
	l.outcome.Settle(kept)
	l.outcome.RunHooks()
}

// An Outcome is what becomes of a transaction or a savepoint.
type Outcome struct {
	// done is nil in a savepoint, which need not be ended: it shares the fate of within.
	done   chan struct{}
	within *Outcome
	once   sync.Once
	kept   atomic.Bool
	hooks  hooks
}

// NewOutcome returns the Outcome of a transaction that has begun.
func NewOutcome() *Outcome { return &Outcome{done: make(chan struct{})} }

// Inner returns the Outcome of a savepoint in o, which may be nil.
func (o *Outcome) Inner() *Outcome {
	inner := &Outcome{within: o}
	inner.kept.Store(true)
	return inner
}

// Settle decides o, unless it is decided.
func (o *Outcome) Settle(kept bool) {
	o.once.Do(func() {
		if o.kept.Store(kept); o.done != nil {
			close(o.done)
		}
	})
}

func (o *Outcome) await(ctx context.Context, timeout <-chan time.Time) (err error) {
	switch {
	case o == nil:
		return nil
	case o.done == nil:
		err = o.within.await(ctx, timeout)
	case isDone(o.done):
	default:
		select {
		case <-o.done:
		case <-timeout:
			return errUnseen
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if err == nil && !o.kept.Load() {
		return errUndone
	}
	return err
}

func isDone(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
