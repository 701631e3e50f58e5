package attempt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A step commits the attempt's transaction, and the attempt is then suspended: it has no transaction
// and no connection. Its next call resumes it, with a new driver under the same Conn. So the transaction
// that fn was given, and the functions that wait for the end, last through all steps.

type steps struct {
	// call is nil if the attempt cannot have steps.
	call session.Steps
	// session is held while the session of call opens or ends. Take it before the connection.
	session   sync.Mutex
	suspended atomic.Bool

	// Conn.mu guards the rest.

	names map[string]bool
	// running is true during a Step or a Call, and calling while the function of a Call runs.
	running, calling bool
	// callsBefore is Attempt.calls at the last commit. sentWrite is true if a statement since then has looked like a write.
	callsBefore int
	sentWrite   bool
	// tookConn is true if fn has been given the driver's connection outside any step.
	tookConn bool
	// failure is the answer of the attempt, whatever fn makes of it.
	failure error
}

var (
	errBesideStep = errors.New("another Step or Call of this attempt is running; they go one after another, and do not nest")
	errNameTwice  = errors.New("this attempt has used that name already; give each Step and Call its own")
	errOpenInStep = errors.New("a transaction, a savepoint or a Do is open, and would commit with the step; end that first")
	errWroteFirst = errors.New("the attempt has written outside any step, and a retry would repeat that write if it were committed now; " +
		"move it into a Step, or after the last Step and Call")
	errTookConn = errors.New("the attempt has handed out its Conn or its LargeObjects, which a step would free; take them inside the Step that needs them")
	errInCall   = errors.New("pgidem: the attempt has no transaction during a Call; inside its function, use DB with the context that the function is given")
)

// AllowSteps implements session.Attempt.
func (a *Attempt) AllowSteps(call session.Steps) { a.steps.call = call }

// Steps returns nil if a cannot have steps. a may be nil.
func (a *Attempt) Steps() session.Steps {
	if a == nil {
		return nil
	}
	return a.steps.call
}

// Suspended implements session.Attempt.
func (a *Attempt) Suspended() bool { return a.steps.suspended.Load() }

// StepFailure implements session.Attempt.
func (a *Attempt) StepFailure() error { return locked(a.Conn, func() error { return a.steps.failure }) }

// FailStep is Fail, and makes reason the answer of the attempt.
func (a *Attempt) FailStep(reason error) error {
	a.Conn.update(func() { a.steps.failure = cmp.Or(a.steps.failure, reason) })
	return a.Fail(reason)
}

// StartStep begins a Step or a Call, which has the attempt to itself until it calls end.
func (a *Attempt) StartStep(ctx context.Context, name string) (end func(), err error) {
	s := &a.steps
	var misuse error
	a.Conn.update(func() {
		switch err = cmp.Or(a.refusal(), ctx.Err()); {
		case err != nil:
		case s.running:
			misuse = errBesideStep
		case s.names[name]:
			misuse = errNameTwice
		default:
			if s.names == nil {
				s.names = map[string]bool{}
			}
			s.names[name], s.running = true, true
		}
	})
	if misuse != nil {
		return nil, a.FailStep(fault.InStep(name, misuse))
	} else if err != nil {
		return nil, asClosed(err)
	}
	stopRunning := func() { a.Conn.update(func() { s.running = false }) }
	if err := a.txLock.Lock(ctx); err != nil {
		stopRunning()
		return nil, asClosed(a.failIfStuck(err))
	}
	defer a.txLock.Unlock()
	a.txLock.Keep()
	return func() {
		stopRunning()
		a.txLock.Unlock()
	}, nil
}

// InStep reports whether a Step or a Call is running. a may be nil.
func (a *Attempt) InStep() bool {
	if a == nil {
		return false
	}
	a.Conn.mu.Lock()
	defer a.Conn.mu.Unlock()
	return a.steps.running
}

// CheckCaughtUp returns an error until this run has come to every step that earlier ones have stored.
// Before that, it is on another path than they were.
func (a *Attempt) CheckCaughtUp() error {
	return locked(a.Conn, func() error {
		for name := range a.steps.call.Values() {
			if !a.steps.names[name] {
				return fmt.Errorf("an earlier attempt went on to step %q, and a retry must come to that before it does anything new", name)
			}
		}
		return nil
	})
}

// CheckUnwritten fails the attempt if the commit of a step would keep anything that is not the step's.
func (a *Attempt) CheckUnwritten(ctx context.Context, name string) error {
	if a.isUntouched() {
		return nil
	}
	err := a.tx.do(ctx, false, func() error {
		switch {
		case a.Conn.stack.Top() != a.tx.savepoint:
			return errOpenInStep
		case locked(a.Conn, func() bool { return a.steps.tookConn }):
			return errTookConn
		}
		wrote, err := a.hasWritten(ctx)
		if wrote {
			return errWroteFirst
		}
		return err
	})
	if err != nil {
		return a.FailStep(fault.InStep(name, err))
	}
	return nil
}

func (a *Attempt) isUntouched() bool {
	return a.Suspended() || locked(a.Conn, func() bool { return a.calls == a.steps.callsBefore })
}

// hasWritten reports whether there has been a write since the last step. It needs the connection.
func (a *Attempt) hasWritten(ctx context.Context) (bool, error) {
	if err := a.Health(ctx); err != nil {
		return false, err
	}
	if a.around != nil { // a test's transaction has the locks of its fixtures, and of every earlier step
		return locked(a.Conn, func() bool { return a.steps.sentWrite }), nil
	}
	answer, err := a.Ask(ctx, db.HasWritten)
	return answer == "true", err
}

// Commit records point and commits, in a transaction of its own if a is suspended. It leaves a suspended.
func (a *Attempt) Commit(ctx context.Context, point session.Checkpoint) (err error) {
	s := &a.steps
	s.session.Lock()
	defer s.session.Unlock()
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
	} else if set, _ := s.call.Call(); set.Keyless {
		return nil
	} else if _, err := s.call.Reopen(ctx); err != nil {
		return err
	}
	return s.call.Commit(ctx, point)
}

// suspend waits for any call or Scan, since the connection is about to be given up.
func (a *Attempt) suspend() {
	a.Conn.lock.Seize()
	defer a.Conn.lock.Unlock()
	a.afterScans(func() { a.steps.suspended.Store(true) })
	a.Conn.update(func() { a.steps.callsBefore, a.steps.sentWrite = a.calls, false })
}

// SetCalling says whether the function of a Call is running, which must not resume the attempt.
func (a *Attempt) SetCalling(calling bool) { a.Conn.update(func() { a.steps.calling = calling }) }

// Wake gives a its transaction back, for a caller that needs the connection and makes no call.
func (a *Attempt) Wake(ctx context.Context) error {
	if !a.Suspended() {
		return nil
	}
	return a.tx.do(ctx, false, func() error { return nil })
}

// resumeForCall is Resume while fn runs. The caller holds txLock.
func (a *Attempt) resumeForCall(ctx context.Context) error {
	if !a.Suspended() {
		return nil
	}
	a.steps.session.Lock()
	defer a.steps.session.Unlock()
	switch {
	case a.Over():
		return ErrOver
	case locked(a.Conn, func() bool { return a.steps.calling }):
		return errInCall
	}
	return a.Resume(ctx)
}

// Resume implements session.Attempt.
func (a *Attempt) Resume(ctx context.Context) error {
	if !a.Suspended() {
		return nil
	}
	session, err := a.steps.call.Reopen(finish.WithValuesOf(ctx, a.tx.ctx))
	if err != nil {
		return a.FailStep(err)
	}
	c := a.Conn
	c.lock.Seize()
	defer c.lock.Unlock()
	if session.OwnsTx() {
		_, started := session.Start(ctx)
		fresh := started.(*Attempt).Conn
		c.stack.Restart(&fresh.stack)
		c.lastFailed, c.hooksRanFor = false, &a.tx
		c.update(func() { c.driver, a.met.conflict = fresh.driver, nil })
	}
	a.steps.suspended.Store(false)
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
	t.after = &afterEnd{of: t} // so that its functions run when the step ends
	return s.nested.Start(ctx)
}

func (s stepSession) Keep(ctx context.Context, last []db.Statement) error {
	if err := s.nested.Keep(ctx, last); err != nil {
		return err
	}
	return s.in.attempt.Commit(ctx, *s.point)
}
