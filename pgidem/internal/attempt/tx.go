package attempt

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/pgidem/idempotency/pgidem/internal/after"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/savepoint"
)

// A Tx is the transaction of an attempt, or one that was begun on a DB inside that.
type Tx struct {
	kind      kind
	attempt   *Attempt
	savepoint *savepoint.Savepoint
	// acquirer is the Tx that would have acquired the connection on a pool, under ctx.
	acquirer        *Tx
	ctx             context.Context
	endsWithContext bool
	// after has what waits for its work to be committed. That is own, or the queue of a Tx around it, or nil in a test's transaction.
	after *after.Queue
	own   after.Queue
	// done is closed when its outcome is known. Conn.mu guards ended, which is true once it takes no calls.
	done  chan struct{}
	ended bool
}

type kind int

const (
	// runsFn is that of an ordinary attempt.
	runsFn kind = iota
	// outside stands for a caller that is in no attempt, and in whose transaction Do may nest one.
	outside
	// test stands for the database: what is kept in it counts as committed.
	test
	// begun is that of a transaction from Begin.
	begun
)

// init fills in a new Tx. parent is nil if it is the real transaction.
func (t *Tx) init(parent *Tx) {
	t.acquirer, t.done = t, make(chan struct{})
	if parent != nil {
		t.after = parent.after
	}
	if parent != nil && t.kind != begun {
		t.acquirer = parent.acquirer
	}
	if t.after == nil && t.kind != test {
		t.after = &t.own
	}
	t.attempt.Conn.hooksRanFor = t.acquirer // as the pool or the call that made t has run them
}

// Attempt returns the attempt that t belongs to.
func (t *Tx) Attempt() *Attempt { return t.attempt }

// IsOutside reports whether t is from Conn.Outside.
func (t *Tx) IsOutside() bool { return t.kind == outside }

// innermost returns t or, if a Do is under way in it, the transaction of that call's fn.
func (t *Tx) innermost() *Tx {
	if a := t.savepoint.Innermost().Attempt.(*Attempt); a != t.attempt && t.refusal() == nil {
		return &a.tx
	}
	return t
}

// HandOutConn is called when fn asks for the driver's own connection, and reports whether it may have that.
func (t *Tx) HandOutConn() bool {
	if t.kind == outside {
		return true
	}
	if t.attempt.EnsureTx(t.ctx) != nil {
		return false
	}
	t.savepoint.HandOutConn()
	t.attempt.Steps.NoteConn()
	t.attempt.uses.Add(1)
	return !errors.Is(t.refusal(), ErrOver) && !t.attempt.Over()
}

// TxOptions say how to begin a transaction on a DB.
type TxOptions struct {
	Level    string
	ReadOnly bool
	// EndsWithContext says that the driver rolls back when the context of Begin ends.
	EndsWithContext bool
}

// Begin begins a transaction on a DB.
func (a *Attempt) Begin(ctx context.Context, options TxOptions) (*Tx, error) {
	t := &Tx{kind: begun, attempt: a, ctx: ctx, endsWithContext: options.EndsWithContext}
	if err := a.tx.do(ctx, true, func() (err error) {
		ctx, release := finish.Statement(ctx, a.tx.ctx)
		defer release()
		if t.savepoint, err = a.tx.savepoint.Begin(ctx, options.Level, options.ReadOnly); err != nil {
			return err
		}
		t.init(&a.tx)
		a.txLock.Keep()
		a.Conn.update(func() { a.Conn.begun = append(a.Conn.begun, t) })
		return nil
	}); err != nil {
		return nil, err
	}
	return t, nil
}

// End commits or rolls back t, and returns what has waited for that. The transaction that fn is given
// refuses to commit, and its rollback fails the attempt.
func (t *Tx) End(ctx context.Context, commit bool) (_ after.Due, err error) {
	switch t.kind {
	case runsFn, test:
		return nil, t.attempt.refuseEnd(commit)
	case outside:
		err = t.attempt.endOnPool(ctx, commit)
	case begun:
		err = t.endSavepoint(ctx, commit)
	}
	return t.own.End(), err
}

func (t *Tx) endSavepoint(ctx context.Context, commit bool) error {
	defer t.letOthersIn() // even if it gets no call, since then the attempt has failed
	// As with a real transaction, a rollback does not need ctx to be alive, and a commit that fails is a rollback.
	return t.do(context.WithoutCancel(ctx), false, func() error {
		defer t.letOthersIn()
		if cancelled := ctx.Err(); commit && cancelled != nil {
			return cmp.Or(t.savepoint.End(ctx, false), t.attempt.note(cancelled))
		}
		return t.savepoint.End(ctx, commit)
	})
}

// letOthersIn marks a transaction from Begin as ended, once.
func (t *Tx) letOthersIn() {
	c := t.attempt.Conn
	c.update(func() {
		if !t.ended {
			t.ended, c.begun = true, slices.DeleteFunc(c.begun, func(open *Tx) bool { return open == t })
			close(t.done)
			t.attempt.txLock.Unlock()
		}
	})
}

func (t *Tx) isCancelled() bool { return t.endsWithContext && t.ctx.Err() != nil }

// rollBackCancelled does now what database/sql is about to do in a goroutine of its own, so that the
// next call does not go in beside a transaction that is as good as rolled back. It stops at caller.
func (c *Conn) rollBackCancelled(caller *Tx) {
	for _, t := range slices.Backward(locked(c, func() []*Tx { return slices.Clone(c.begun) })) {
		if t == caller || !t.isCancelled() || t.refusal() != nil {
			return
		}
		_ = cmp.Or(t.runPoolHooks(t.ctx, false), t.savepoint.End(t.ctx, false)) // either fails the attempt
		t.letOthersIn()
	}
}

func (a *Attempt) refuseEnd(commit bool) error {
	_, returned := a.txLock.State()
	switch {
	case returned, errors.Is(a.Errors().Failure, fault.ErrCalledRollback):
		return fault.ErrTxClosed
	case commit:
		return fault.ErrMustNotCommit
	}
	_ = a.Fail(fault.ErrCalledRollback)
	return nil
}

func (a *Attempt) endOnPool(ctx context.Context, commit bool) error {
	a.Conn.lock.ForceLock()
	defer a.Conn.lock.Unlock()
	if a.Over() {
		return fault.ErrTxClosed
	}
	a.stop()
	outcome := savepoint.ErrUndone
	defer func() { a.settle(outcome) }()
	if failure := a.Errors().Failure; commit && failure != nil {
		return fault.Join(failure, a.endOutside(ctx, false))
	}
	err := a.endOutside(ctx, commit)
	if commit {
		outcome = fault.ExplainCommit(err)
	}
	return err
}
