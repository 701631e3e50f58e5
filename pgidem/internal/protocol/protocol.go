// Package protocol is the one implementation behind every way into pgidem.
//
// This file and the SQL function pgidem.claim hold the whole guarantee. The other
// files supply its parts: keys, formats, errors, and a [Session] for each driver.
package protocol

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// A Session is a unit of work that is kept or undone whole: a transaction, or a
// savepoint in the caller's.
type Session interface {
	// Open starts the unit and runs first in it. After an error nothing is open.
	Open(ctx context.Context, set *Settings, first []Statement) error
	// Keep runs last and ends the unit, keeping it. After an error nothing is open.
	Keep(ctx context.Context, last []Statement) error
	// Undo ends the unit and discards it, even if ctx is done. If it fails, the
	// enclosing transaction can no longer commit.
	Undo(ctx context.Context) error
	// OwnsTx reports whether the unit is a whole transaction.
	OwnsTx() bool
	attempt() *Attempt
}

// Result has the fields of pgidem.Result.
type Result[T any] struct {
	Value     T
	Replayed  bool
	CreatedAt time.Time
	ExpiresAt time.Time
}

const (
	firstPause  = 2 * time.Millisecond
	maxPause    = 200 * time.Millisecond
	maxRestarts = 10
)

// single is a call for one key.
type single[T any] struct {
	call[T]
	record
	answer
	shortcut
	args params
}

// Execute runs work at most once for key, in a unit that it opens on session.
func Execute[T any, O ~func(*Settings) error](
	ctx context.Context, session Session, key Key, fingerprint []byte, work func(*Attempt) (T, error), opts []O,
) (result Result[T], err error) {
	c := &single[T]{call: call[T]{session: session, outcome: Invalid}}
	defer func(start time.Time) { c.Report(ctx, start, key.Operation, c.outcome, err) }(time.Now())
	if err := Apply(&c.Settings, opts); err != nil {
		return result, err
	}
	if err := c.prepare(work != nil); err != nil {
		return result, err
	}
	session.attempt().Key, session.attempt().Route = key, c.Route
	if c.Keyless {
		if err := session.Open(ctx, &c.Settings, c.limitIdle()); err != nil {
			return result, Explain("begin", err)
		}
		return c.run(ctx, work)
	}
	if err := key.Check(); err != nil {
		return result, err
	}
	if c.record = newRecord(key, fingerprint); c.LockOnly {
		c.fingerprint = []byte{}
	}

	c.outcome = Error
	if err := c.claim(ctx); err != nil {
		return result, err
	}
	if c.verdict == claimed {
		return c.run(ctx, work)
	}
	result, c.outcome, err = c.resultOf(ctx, &c.record, &c.answer)
	return result, err
}

func (c *single[T]) limitIdle() []Statement {
	if c.idleMs() == 0 {
		return nil
	}
	return []Statement{{SQL: db.LimitIdle, Args: []any{c.idleMs()}}}
}

// claim asks for the key until the answer is final. It leaves the session open
// only if the answer is claimed.
func (c *single[T]) claim(ctx context.Context) error {
	c.bind()
	deadline := c.deadline()
	// A plain INSERT can neither bound its wait nor escape text.
	mayBePlain := deadline.IsZero() && c.isASCII()
	pause, restarts := firstPause, 0
	for {
		var err error
		if c.verdict = ""; mayBePlain {
			err = c.claimPlainly(ctx)
		}
		if err == nil && c.verdict == "" {
			if err = c.open(ctx, c.claimStatement(deadline)); err == nil && c.verdict != claimed {
				// Undoing frees the lock and, in Run, the connection. That is why waiting
				// polls: a waiter blocked on the lock would keep its connection.
				err = c.session.Undo(ctx)
			}
		}
		switch {
		case SQLState(err) == serializationFailure && c.session.OwnsTx() && restarts < maxRestarts:
			// The snapshot is older than the winner's commit. No work has run, so
			// a transaction of our own can start again with a newer one.
			restarts++
			continue
		case waitedOut(err, deadline):
			c.verdict = InFlight
			return nil
		case err != nil:
			return Explain("claim the key", err)
		}

		left := time.Until(deadline)
		if c.verdict != InFlight || left <= 0 {
			return nil
		}
		select {
		case <-time.After(min(left, pause/2+rand.N(pause/2))):
			pause = min(2*pause, maxPause)
		case <-ctx.Done():
			c.outcome = InFlight
			return fmt.Errorf("%w; stopped waiting: %w", ErrInFlight, ctx.Err())
		}
	}
}

func (c *single[T]) open(ctx context.Context, claim Statement) error {
	first := append(c.args.statements[:0], claim)
	if c.MayRewind {
		first = append(first, Statement{SQL: db.MarkWork})
	}
	return c.session.Open(ctx, &c.Settings, first)
}

// run does the work under the claim. Every way out but Keep undoes the work, a panic
// and runtime.Goexit included.
func (c *single[T]) run(ctx context.Context, work func(*Attempt) (T, error)) (_ Result[T], err error) {
	ctx, stop := c.outlive(ctx)
	defer stop()
	a, open := c.session.attempt(), true
	// In lock-only mode, a failure that ends in a 500 holds the key as a 5xx does.
	holdKey := c.LockOnly && a.served
	c.outcome = RolledBack
	defer func() {
		if open {
			err = joinErrors(err, c.abandon(ctx, holdKey && !Transient(err)))
		}
	}()

	value, err := lend(ctx, a, work)
	if err != nil && a.served {
		err = cmp.Or(a.Interrupted(), err)
	}
	if err != nil {
		return Result[T]{}, err
	}
	fate, err := c.judge(value)
	if err != nil {
		return Result[T]{}, err
	}
	switch fate {
	case Commit:
	case RollBack:
		holdKey = false
		return Result[T]{Value: value}, nil
	case RollBackAndStore:
		if err := a.rewind(ctx); err != nil {
			return Result[T]{}, fmt.Errorf("pgidem: roll back the work: %w", err)
		}
	}
	stored, value, err := c.encode(ctx, &c.record, value)
	if err != nil {
		return Result[T]{}, err
	}
	c.outcome = Error
	if err := a.check(ctx); err != nil {
		return Result[T]{}, err
	}

	open = false
	var last []Statement
	if !c.Keyless {
		last = c.complete(stored)
	}
	if err := c.session.Keep(ctx, last); err != nil {
		if errors.Is(err, ErrOutcomeUnknown) {
			c.outcome = Unknown
		}
		return Result[T]{}, err
	}
	c.outcome, a.committed = Executed, fate == Commit
	if c.Keyless {
		return Result[T]{Value: value}, nil
	}
	return c.completed(value, c.created), nil
}

// abandon undoes the work and, unless told to hold the key, the claim.
func (c *single[T]) abandon(ctx context.Context, holdKey bool) error {
	if a := c.session.attempt(); holdKey && a.Interrupted() == nil {
		ctx, cancel := cleanupContext(ctx)
		defer cancel()
		if a.rewind(ctx) == nil {
			return c.session.Keep(ctx, c.complete([]byte{}))
		}
	}
	return c.session.Undo(ctx)
}
