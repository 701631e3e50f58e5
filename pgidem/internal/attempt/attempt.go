package attempt

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/savepoint"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
	"github.com/pgidem/idempotency/pgidem/internal/step"
)

// An Attempt is one run of fn. It implements session.Attempt.
type Attempt struct {
	Conn *Conn
	// Outer is the attempt whose context this one was started under, if any. It may be on another connection.
	Outer *Attempt
	// If this one is a savepoint, enclosingTx is the transaction that has it, and enclosing the attempt of that.
	enclosingTx *Tx
	enclosing   *Attempt
	// tx is the transaction that fn is given.
	tx     Tx
	txLock *serial.TxLock
	// endOutside is what Conn.Outside was given.
	endOutside     func(ctx context.Context, commit bool) error
	uses           atomic.Int64
	wroteThroughDB atomic.Bool
	Steps          step.Sequence
	suspension     suspension

	// Conn.mu guards the rest.

	seen fault.SeenErrors
	// readyToCommit is true once no more code of the user's is to run before its work is kept.
	readyToCommit bool
}

// ErrOver is the answer to a call of a DB's that comes too late for its attempt. It never reaches the user.
var ErrOver = serial.ErrClosed

// asClosed is for a caller that has nowhere else to go once the attempt is over.
func asClosed(err error) error {
	if errors.Is(err, ErrOver) {
		return fault.ErrTxClosed
	}
	return err
}

// pushAttempt records an attempt that is the whole of c or, unless in is nil, nested in that.
func (c *Conn) pushAttempt(ctx context.Context, in *Tx, kind kind) *Attempt {
	a := &Attempt{Conn: c, enclosingTx: in, txLock: c.lock.NewTxLock()}
	var parent *savepoint.Savepoint
	if in != nil {
		a.enclosing, parent = in.attempt, in.savepoint.Innermost()
	}
	a.tx = Tx{kind: kind, attempt: a, ctx: ctx}
	a.tx.savepoint = c.stack.PushAttempt(a, parent)
	a.tx.init(in)
	return a
}

func (a *Attempt) enter(ctx context.Context) (context.Context, *Attempt) {
	a.Outer = In(ctx)
	return With(ctx, a), a
}

// Given returns the transaction that fn is given.
func (a *Attempt) Given() *Tx { return &a.tx }

// IsTest reports whether a stands for the database.
func (a *Attempt) IsTest() bool { return a.tx.kind == test }

// Enclosing returns the attempt that a is nested in, or nil.
func (a *Attempt) Enclosing() *Attempt {
	if a.enclosing == nil || a.enclosing.tx.kind == outside {
		return nil
	}
	return a.enclosing
}

// Over reports whether a has ended, or the transaction around it has.
func (a *Attempt) Over() bool { return locked(a.Conn, a.over) }

// over needs mu. a may be nil.
func (a *Attempt) over() bool { return a != nil && (a.tx.ended || a.enclosing.over()) }

// refusal says why a takes no more calls, or is nil. It needs mu. a may be nil.
func (a *Attempt) refusal() error {
	switch {
	case a == nil:
		return nil
	case a.tx.ended:
		return ErrOver
	case a.enclosing.over():
		return fault.ErrNotKept
	}
	return cmp.Or(fault.WithoutState(a.seen.Failure), a.enclosing.refusal())
}

// Errors implements savepoint.Attempt.
func (a *Attempt) Errors() fault.SeenErrors {
	return locked(a.Conn, func() fault.SeenErrors { return a.seen })
}

// Fail rules out the commit and all further calls, and returns the reason.
func (a *Attempt) Fail(reason error) error {
	readyToCommit := locked(a.Conn, func() bool {
		a.seen.Failure = cmp.Or(a.seen.Failure, reason)
		return a.readyToCommit
	})
	if readyToCommit && a.enclosing != nil { // so its work is part of the attempt around it
		return a.enclosing.Fail(reason)
	}
	return reason
}

// failIfStuck returns err, which has ended a wait. A result must not depend on how long that took.
func (a *Attempt) failIfStuck(err error) error {
	if errors.Is(err, serial.ErrStuck) || errors.Is(err, context.DeadlineExceeded) {
		return a.Fail(err)
	}
	return err
}

// Send implements savepoint.Attempt. Like Ask, Health and note, it needs the connection.
func (a *Attempt) Send(ctx context.Context, statements ...db.Statement) error {
	_, err := a.Conn.Driver().Send(ctx, statements...)
	return a.note(err)
}

// Ask implements savepoint.Attempt.
func (a *Attempt) Ask(ctx context.Context, sql string, args ...any) (answer string, err error) {
	err = a.Send(ctx, db.Statement{SQL: sql, Args: args, Dest: []any{&answer}})
	return answer, err
}

// Health implements savepoint.Attempt.
func (a *Attempt) Health(ctx context.Context) error {
	if state := a.Conn.Driver().Health(ctx, a.Conn.lastFailed); state != nil {
		return fault.Broken(state, a.Errors().Last)
	}
	return nil
}

// note records the error of a statement, or that it had none, and returns it.
func (a *Attempt) note(err error) error {
	a.Conn.lastFailed = err != nil
	if err == nil || fault.SQLState(err) == fault.AlreadyAborted {
		return err
	}
	a.Conn.mu.Lock()
	defer a.Conn.mu.Unlock()
	for ; a != nil; a = a.enclosing {
		a.seen.Note(err)
	}
	return err
}

// Scan runs code that uses the connection's types. ours is false once fn has returned or a step has committed, since the
// connection may then be another request's.
func (a *Attempt) Scan(scan func(ours bool) error) error {
	return a.failIfStuck(a.Conn.lock.Scan(func() error { return scan(!a.Over() && !a.Suspended()) }))
}

// Uses counts the statements, batches and transactions that fn has sent.
func (a *Attempt) Uses() int64 { return a.uses.Load() }

// Used implements session.Attempt.
func (a *Attempt) Used() bool { return a.Uses() > 0 || a.Steps.Started() }

// Uncounted runs statements of the library's own, which do not count as use by fn.
func (a *Attempt) Uncounted(run func()) {
	defer a.uses.Store(a.Uses())
	run()
}

// WroteThroughDB reports whether a DB has sent what looks like a write.
func (a *Attempt) WroteThroughDB() bool { return a.wroteThroughDB.Load() }
