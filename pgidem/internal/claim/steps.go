package claim

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// Work that has steps commits several times. Each commit but the last completes the claim with
// record.Progress in place of a result. Each later transaction begins with db.Reclaim, which turns
// that row back into a claim, but only if its head is still the one that this call wrote or read.
// So every commit is made under a claim, and of two attempts that go on from one row, one loses.

// Unclaimed runs fn in a unit that it opens on s, and keeps or undoes that. The unit claims no key of its own.
func Unclaimed[T any](ctx context.Context, s session.Session, fn func(context.Context) (T, error)) (T, error) {
	noTx := func(context.Context) struct{} { return struct{}{} }
	work := func(ctx context.Context, _ struct{}) (T, error) { return fn(ctx) }
	result, err := One(ctx, s, noTx, record.Key{}, nil, work, protocol.Given(protocol.Settings{Keyless: true}))
	return result.Value, err
}

// KeylessSteps returns the Steps of work that has no key, and whose session is open already.
func KeylessSteps(session session.Session, set protocol.Settings) session.Steps {
	return &single[struct{}]{call: call[struct{}]{Settings: set, session: session}}
}

func (c *single[T]) KeyAndSettings() (record.Key, *protocol.Settings) { return c.key, &c.Settings }
func (c *single[T]) Values() map[string][]byte                        { return c.progress.Values }

// isUnfinished reports whether a row with steps has been committed.
func (c *single[T]) isUnfinished() bool { return c.progress.Head != nil }

func (c *single[T]) Commit(ctx context.Context, point session.Checkpoint) error {
	last, head, err := c.record(point)
	if err != nil {
		return fault.Join(err, c.session.Undo(ctx))
	}
	c.progress.Head = head
	return c.session.Keep(ctx, last)
}

// record returns the statements that complete the claim as unfinished, and the head that they give the row.
func (c *single[T]) record(point session.Checkpoint) (_ []db.Statement, head []byte, err error) {
	if c.Keyless {
		return nil, nil, nil
	}
	c.holdAsUnfinished()
	if c.progress.Values == nil {
		c.progress.Values = map[string][]byte{}
	}
	if point.Name != "" {
		c.progress.Values[point.Name] = point.Value
	}
	next := record.Progress{Values: c.progress.Values, Lease: point.Lease}
	stored, err := c.WrapProgress(&c.row, &next)
	return c.complete(stored, max(c.TTL, point.Lease)), next.Head, err
}

// holdAsUnfinished ends what is special to lock-only mode, in which the steps would be forgotten within a minute.
func (c *single[T]) holdAsUnfinished() {
	c.TTL, c.holdKey = cmp.Or(c.OrdinaryTTL, c.TTL), nil
}

var errTakenOver = fmt.Errorf("%w: it has taken the key over between two steps of this one", fault.ErrInFlight)

func (c *single[T]) Reopen(ctx context.Context) (session.Session, error) {
	if c.Keyless {
		return c.session, Begin(ctx, c.session, &c.Settings)
	}
	// The lock is waited for, since its holder may be a duplicate that is only looking.
	lock := db.Statement{SQL: db.AwaitLock, Args: []any{c.row.LockID()}}
	for restarts := 0; ; restarts++ {
		switch won, err := c.reclaim(ctx, db.Interval{}, lock); {
		case c.mayRestart(err, restarts):
		case err != nil:
			return nil, fault.Explain("claim the key again after a step", err)
		case !won:
			return nil, errTakenOver
		default:
			return c.session, nil
		}
	}
}

// takeOver answers for an unfinished row. It claims the row, unless another attempt is at work on it.
func (c *single[T]) takeOver(ctx context.Context) (err error) {
	c.progress, err = c.UnwrapProgress(&c.row, c.column, c.result)
	c.verdict = inFlight
	switch {
	case errors.Is(err, fault.ErrMismatch):
		c.verdict = mismatch
		return nil
	case !c.MayStep:
		return nil
	case err != nil:
		return fmt.Errorf("%w: %w", fault.ErrUnreadableSteps, err)
	}
	won, err := c.reclaim(ctx, interval(c.progress.Lease))
	if won {
		c.verdict = claimed
		c.holdAsUnfinished()
	}
	if errors.As(err, new(*Finished)) { // while this call queued
		return nil
	}
	return err
}

// reclaim leaves the session open only if it has won the row. It loses within lease of the row's last write.
func (c *single[T]) reclaim(ctx context.Context, lease db.Interval, before ...db.Statement) (won bool, err error) {
	var verdict string
	args := []any{c.row.Scope, uuid(c.row.ID), c.row.LockID(), c.idleMs(), c.progress.Head, lease}
	if err := c.open(ctx, append(before, db.Statement{SQL: db.Reclaim, Args: args, Dest: []any{&verdict}})...); err != nil {
		return false, err
	}
	if verdict != claimed {
		return false, c.session.Undo(ctx)
	}
	return true, nil
}
