package attempt

import (
	"cmp"
	"context"
	"errors"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/savepoint"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

var (
	errHooksOverLocals = errors.New("pgidem: the pool's AfterRelease or PrepareConn would run while a transaction has a local setting, " +
		"and might change that; until that transaction has ended, send all statements through it")
	errTwoGoroutines = errors.New("pgidem: transactions that overlap were used from two goroutines, and inside an attempt their locks " +
		"do not keep each other out; call Begin in the goroutine that uses the transaction")
)

// refusal says why t takes no more calls, or is nil.
func (t *Tx) refusal() error {
	return locked(t.attempt.Conn, func() error {
		if t.ended {
			return ErrOver
		}
		return t.attempt.refusal()
	})
}

// enter waits until t may use the connection, or with viaDB a DB in t's attempt may, and then calls start.
// If that succeeds, the caller holds the connection.
func (t *Tx) enter(ctx context.Context, viaDB bool, start func() error) (err error) {
	a, c := t.attempt, t.attempt.Conn
	defer func() {
		if !viaDB {
			err = asClosed(err)
		}
	}()
	if err := cmp.Or(t.refusal(), ctx.Err()); err != nil {
		return err
	}
	if t.kind != begun { // which holds this lock anyway
		if err := a.txLock.Lock(ctx); err != nil {
			return a.failIfStuck(err)
		}
		defer a.txLock.Unlock()
	}
	if err := a.resumeForStatement(ctx); err != nil {
		return err
	}
	if err := c.lock.Lock(ctx); err != nil {
		return a.failIfStuck(err)
	}
	started := false
	defer func() { // after a panic in a hook or a tracer too
		if !started {
			c.lock.Unlock()
		}
	}()
	c.rollBackCancelled(t)
	if err := t.refusal(); err != nil {
		return err
	}
	// Transactions that overlap share their locks, so two goroutines could lose an update. Only database/sql's rollback of a cancelled one is harmless.
	if t.kind == begun && t.savepoint.Overlapped && !t.isCancelled() {
		if holder, _ := a.txLock.State(); holder != serial.Goroutine() {
			return a.Fail(errTwoGoroutines)
		}
	}
	a.uses.Add(1)
	if err = t.runPoolHooks(ctx, viaDB); err == nil {
		err = start()
	}
	started = err == nil
	return err
}

// do runs statements of the library's as one call.
func (t *Tx) do(ctx context.Context, viaDB bool, run func() error) error {
	err := t.enter(ctx, viaDB, run)
	if err == nil {
		t.attempt.Conn.lock.Unlock()
	}
	return err
}

// runPoolHooks runs the pool's hooks wherever the pool would have changed connections: for each
// statement or Begin of a DB, and when the last call was another transaction's. That includes a
// rollback to a savepoint, so a hook that remembers what it has set is never wrong about it.
func (t *Tx) runPoolHooks(ctx context.Context, viaDB bool) error {
	a, c, acquirer := t.attempt, t.attempt.Conn, t.acquirer
	switch {
	case !c.Driver().HasPoolHooks(), !viaDB && c.hooksRanFor == acquirer:
		return nil
	case c.lastFailed && a.Health(ctx) != nil: // so the call is about to fail
		return nil
	case c.stack.HasLocals():
		return a.Fail(errHooksOverLocals)
	case viaDB:
		acquirer = nil
	default:
		ctx = context.WithoutCancel(acquirer.ctx)
	}
	c.hooksRanFor = acquirer
	if err := c.Driver().RunPoolHooks(ctx); err != nil {
		return a.Fail(a.note(err))
	}
	return nil
}

// A Call holds the connection for one statement or batch of fn's, from Start to End. It implements serial.Call.
type Call struct {
	Attempt *Attempt
	// Context is the one to send it under.
	Context   context.Context
	release   context.CancelFunc
	statement savepoint.Statement
}

// Start takes the connection, on which a DB is about to send statements.
func (a *Attempt) Start(ctx context.Context, statements ...db.Statement) (*Call, error) {
	return a.tx.start(ctx, true, statements)
}

// Start takes the connection, on which t is about to send statements.
func (t *Tx) Start(ctx context.Context, statements ...db.Statement) (*Call, error) {
	return t.innermost().start(ctx, false, statements)
}

func (t *Tx) start(ctx context.Context, viaDB bool, statements []db.Statement) (*Call, error) {
	a := t.attempt
	call := &Call{a, ctx, func() {}, savepoint.Statement{In: t.savepoint, ViaDB: viaDB}}
	for _, s := range statements {
		call.statement.Add(s.SQL, s.Args)
		if a.Conn.Observe != nil && t.kind == outside {
			if err := a.Conn.Observe(ctx, s); err != nil {
				return nil, err
			}
		}
	}
	if err := t.enter(ctx, viaDB, func() error {
		if !viaDB {
			call.statement.In = t.savepoint.Innermost()
		}
		if t.kind == outside {
			return nil
		} else if call.statement.Writes && (viaDB || t.kind == begun) {
			a.wroteThroughDB.Store(true)
		}
		// Locks show no NOTIFY. A test's transaction has those of its fixtures, and of every earlier step.
		if call.statement.Notifies || call.statement.Writes && a.enclosing != nil {
			a.suspension.sentWrite.Store(true)
		}
		call.Context, call.release = finish.Statement(ctx, a.tx.ctx)
		return call.statement.Before(call.Context)
	}); err != nil {
		call.release()
		return nil, err
	}
	return call, nil
}

// SetsSession reports whether call changes a setting of its session.
func (call *Call) SetsSession() bool { return call.statement.SetsSession }

// Lock returns the one that call holds.
func (call *Call) Lock() *serial.Conn { return call.Attempt.Conn.lock }

// End implements serial.Call.
func (call *Call) End(err error) {
	defer call.release()
	defer call.Lock().Unlock()
	call.Lock().Working()
	if errors.Is(call.Attempt.note(err), serial.ErrPanicked) {
		_ = call.Attempt.Fail(err)
	} else {
		call.statement.After(call.Context, err)
	}
}

// Abort implements serial.Call.
func (call *Call) Abort() error {
	ctx, cancel := finish.CleanupContext(call.Context)
	defer cancel()
	call.Attempt.Conn.Driver().Disconnect(ctx)
	return call.Attempt.Fail(errors.Join(fault.ErrRowsOpen, fault.ErrTxClosed))
}
