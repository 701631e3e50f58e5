// Package protocol is the one implementation behind Do, Run, idemhttp and idemsql.
//
// This file and the SQL function pgidem.claim hold the whole guarantee. The other
// files supply its parts: keys, formats, errors and the kinds of [Session].
package protocol

import (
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
	// Rewind undoes the work back to db.MarkWork and leaves the unit open.
	Rewind(ctx context.Context) error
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

// Execute runs work at most once for key, in a unit that it opens on session.
func Execute[T any, O ~func(*Settings) error](
	ctx context.Context, session Session, key Key, fingerprint []byte,
	work func(*Attempt) (T, error), opts []O,
) (_ Result[T], err error) {
	c := call[T]{session: session, outcome: Invalid}
	defer func(start time.Time) { c.Report(ctx, start, key.Operation, c.outcome, err) }(time.Now())
	if err := Apply(&c.Settings, opts); err != nil {
		return Result[T]{}, err
	}
	if err := c.prepare(key, fingerprint, work); err != nil {
		return Result[T]{}, err
	}
	session.attempt().Key = key

	c.outcome = Error
	row, err := c.claim(ctx)
	if err != nil {
		return Result[T]{}, err
	}
	c.outcome = row.Outcome
	switch c.outcome {
	case claimed:
		return c.run(ctx, work)
	case Replayed:
		value, err := c.decode(row.Result)
		if err != nil {
			c.outcome = Error
			return Result[T]{}, fmt.Errorf("%w: %w", ErrUnreadableResult, err)
		}
		return Result[T]{value, true, row.CreatedAt.Time, row.ExpiresAt.Time}, nil
	case Mismatch:
		return Result[T]{}, ErrMismatch
	case NoResult:
		return Result[T]{}, ErrNoResult
	case InFlight, reentered:
		c.outcome = InFlight
		return Result[T]{}, ErrInFlight
	default:
		c.outcome = Error
		return Result[T]{}, fmt.Errorf("pgidem: unknown answer %q from pgidem.claim", row.Outcome)
	}
}

// claim asks for the key until the answer is final. It leaves the session open
// only if the answer is claimed.
func (c *call[T]) claim(ctx context.Context) (db.ClaimRow, error) {
	deadline := time.Now().Add(c.Wait)
	pause, restarts := firstPause, 0
	for {
		var row db.ClaimRow
		if err := c.session.Open(ctx, &c.Settings, c.claimStatements(&row)); err != nil {
			// The snapshot is older than the winner's commit. No work has run, so
			// a transaction of our own can start again with a newer one.
			if SQLState(err) == serializationFailure && c.session.OwnsTx() && restarts < maxRestarts {
				restarts++
				continue
			}
			return row, Explain("claim the key", err)
		}
		if c.Keyless {
			row.Outcome = claimed
		}
		if row.Outcome == claimed {
			return row, nil
		}
		// Undoing frees the lock and, in Run, the connection. That is why waiting
		// polls: a waiter blocked on the lock would keep its connection.
		if err := c.session.Undo(ctx); err != nil {
			return row, err
		}
		left := time.Until(deadline)
		if row.Outcome != InFlight || left <= 0 {
			return row, nil
		}
		select {
		case <-time.After(min(left, pause/2+rand.N(pause/2))):
			pause = min(2*pause, maxPause)
		case <-ctx.Done():
			c.outcome = InFlight
			return row, fmt.Errorf("%w; stopped waiting: %w", ErrInFlight, ctx.Err())
		}
	}
}

// run does the work under the claim. Every way out but Keep undoes both, a panic
// and runtime.Goexit included.
func (c *call[T]) run(ctx context.Context, work func(*Attempt) (T, error)) (_ Result[T], err error) {
	open := true
	c.outcome = RolledBack
	defer func() {
		if open {
			if undoErr := c.session.Undo(ctx); undoErr != nil {
				err = errors.Join(err, undoErr)
			}
		}
	}()

	value, err := lend(ctx, c.session.attempt(), work)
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
		return Result[T]{Value: value}, nil
	case RollBackAndStore:
		if err := c.session.Rewind(ctx); err != nil {
			return Result[T]{}, fmt.Errorf("pgidem: roll back the work: %w", err)
		}
	}
	stored, value, err := c.encode(value)
	if err != nil {
		return Result[T]{}, err
	}

	result := Result[T]{Value: value}
	open = false
	if err := c.session.Keep(ctx, c.completeStatements(stored, &result.CreatedAt)); err != nil {
		c.outcome = Error
		if errors.Is(err, ErrOutcomeUnknown) {
			c.outcome = Unknown
		}
		return Result[T]{}, err
	}
	c.outcome = Executed
	if !c.Keyless {
		result.ExpiresAt = result.CreatedAt.Add(c.TTL)
	}
	return result, nil
}
