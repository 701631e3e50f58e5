package attempt

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/savepoint"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// Nested returns the session of Do: a savepoint in t.
func (t *Tx) Nested() session.Pipelined { return &nested{in: t} }

// Nested implements session.Attempt.
func (a *Attempt) Nested() session.Session { return a.tx.Nested() }

// All nested sessions share one savepoint name, so none may roll back to a savepoint that it does
// not hold: that would be the enclosing call's.
type nested struct {
	in *Tx
	// attempt is set by Open.
	attempt *Attempt
}

func (*nested) OwnsTx() bool { return false }

// do makes a call on the transaction, if that is still there.
func (n *nested) do(ctx context.Context, run func() error) error {
	return n.in.do(ctx, false, func() error {
		if health := n.in.attempt.Health(ctx); errors.Is(health, fault.ErrTxEnded) {
			return fault.ErrTxClosed
		} else if errors.Is(health, fault.ErrConnectionLost) {
			return health
		}
		return n.in.savepoint.Innermost().ExplainAborted(run())
	})
}

func (n *nested) ShortcutPays(ctx context.Context, _ *protocol.Settings) (pays bool, err error) {
	err = n.do(ctx, func() (err error) {
		pays, err = n.in.attempt.Conn.Driver().ShortcutPays(ctx)
		return err
	})
	return pays, err
}

func (n *nested) Open(ctx context.Context, _ *protocol.Settings, first []db.Statement) error {
	c := n.in.attempt.Conn
	if c.Observe != nil {
		_ = c.Observe(With(ctx, nil), db.Statement{SQL: db.InsertClaim}) // Do has a guarantee of its own
	}
	return n.do(ctx, func() error {
		c.stack.MarkSpareUsed()
		done, err := c.Driver().Send(ctx, db.Around(db.BeginCall, first, "")...)
		if n.in.attempt.note(err) != nil && done == 0 {
			return err
		}
		if n.attempt != nil && n.attempt.Suspended() { // a step in a test's transaction has released the savepoint
			n.attempt.tx.savepoint.Reopen()
		} else {
			n.attempt = c.pushAttempt(ctx, n.in.innermost(), runsFn)
		}
		if err == nil {
			err = n.attempt.tx.savepoint.PrepareBeside(ctx)
		}
		if err != nil {
			return errors.Join(err, n.rollBack(ctx))
		}
		if n.in.kind != begun {
			n.in.attempt.txLock.Keep()
		}
		return nil
	})
}

func (n *nested) Start(ctx context.Context) (context.Context, session.Attempt) {
	return n.attempt.enter(ctx)
}

// close runs end with the connection, and then lets other goroutines in.
func (n *nested) close(end func() error) error {
	if n.in.kind != begun {
		defer n.in.attempt.txLock.Unlock()
	}
	return n.attempt.WithConn(end)
}

func (n *nested) Keep(ctx context.Context, last []db.Statement) error {
	t := n.attempt.tx.savepoint
	return n.close(func() error {
		if !t.PrepareEnd(ctx) {
			return errors.Join(savepoint.ErrOutOfOrder, n.rollBack(ctx))
		}
		if err := n.end(ctx, db.Around("", last, db.Release)); err != nil {
			return fault.ExplainStoring(err)
		}
		t.NoteWrites(ctx)
		return t.Released(ctx)
	})
}

func (n *nested) UndoAfter(ctx context.Context, reads []db.Statement) error {
	return n.close(func() error {
		err := n.end(ctx, append(slices.Clip(reads), db.Statement{SQL: db.RollBackTo}, db.Statement{SQL: db.Release}))
		if err == nil {
			n.attempt.tx.savepoint.RolledBack()
		}
		return err
	})
}

// end sends statements, of which the last releases the savepoint, or else undoes it.
func (n *nested) end(ctx context.Context, statements []db.Statement) error {
	err := n.attempt.Send(ctx, statements...)
	if err == nil {
		return nil
	}
	cleanup, cancel := finish.CleanupContext(ctx)
	defer cancel()
	switch health := n.attempt.Health(cleanup); {
	case errors.Is(health, fault.ErrTxEnded):
		return fmt.Errorf("%w: %w", health, err)
	case errors.Is(health, fault.ErrAborted), health == nil && ctx.Err() != nil: // so the release has not run
		return errors.Join(err, n.rollBack(ctx))
	}
	n.attempt.Conn.Driver().Disconnect(cleanup)
	return err
}

func (n *nested) Undo(ctx context.Context) error {
	if err := n.close(func() error { return n.rollBack(ctx) }); !errors.Is(err, errSessionOver) {
		return err
	}
	return nil // there is nothing left to undo
}

func (n *nested) rollBack(ctx context.Context) error {
	a, c := n.attempt, n.attempt.Conn
	ctx, cancel := finish.CleanupContext(ctx)
	defer cancel()
	sameName := a.tx.savepoint.FailLater()
	if sameName == 0 || errors.Is(c.Driver().Health(ctx, false), fault.ErrTxEnded) {
		return nil
	}
	// This is one simple query. In a batch, pgx would prepare the RELEASE first, which fails in an aborted transaction.
	undo := strings.Repeat(db.RollBackTo+";"+db.Release+";", sameName)
	if err := a.Send(ctx, db.Statement{SQL: undo}); err != nil {
		c.Driver().Disconnect(ctx)
		return fmt.Errorf("pgidem: could not roll back to the savepoint, so the transaction is given up: %w", err)
	}
	a.tx.savepoint.RolledBack()
	return n.in.runPoolHooks(ctx, false)
}
