// Package claim is the guarantee: it claims a key, runs fn, and completes the claim with
// fn's result, all in one [Session].
//
// This file and the SQL function pgidem.claim are the whole of it for one key. shortcut.go
// takes the same steps at less cost, and batch.go takes them for many keys.
package claim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

const (
	firstPause  = 2 * time.Millisecond
	maxPause    = 200 * time.Millisecond
	maxRestarts = 10
)

// single is a call for one key.
type single[T any] struct {
	call[T]
	row record.Row
	answer
	// value is what fn returned.
	value T
	// address is the claim's ctid, if the shortcut has learnt it.
	address db.TID
}

// One runs fn at most once for key, in a unit that it opens on session. txIn finds fn's
// transaction in the context that session gives it.
func One[T, Tx any](ctx context.Context, session Session, txIn func(context.Context) Tx,
	key record.Key, fingerprint []byte, fn func(context.Context, Tx) (T, error), opts Options,
) (result Result[T], err error) {
	c := &single[T]{call: call[T]{session: session, key: key, outcome: Invalid}}
	defer func(start time.Time) { c.Report(ctx, start, key.Operation, c.outcome, err) }(time.Now())
	if err := c.prepare(ctx, opts, fn != nil); err != nil {
		return result, err
	}
	work := func(ctx context.Context) (err error) {
		c.value, err = fn(ctx, txIn(ctx))
		return err
	}
	if c.Keyless {
		if err := Begin(ctx, session, &c.Settings); err != nil {
			return result, err
		}
		return c.run(ctx, work)
	}
	if err := key.Check(); err != nil {
		return result, err
	}
	c.setRow(fingerprint)

	c.outcome = Error
	if err := c.claim(ctx); err != nil {
		return result, err
	}
	if err := c.readRest(ctx); err != nil {
		return result, err
	}
	if c.verdict == claimed {
		return c.run(ctx, work)
	}
	result, c.outcome, err = c.resultOf(&c.row, &c.answer)
	return result, err
}

func (c *single[T]) setRow(fingerprint []byte) {
	c.row = c.key.Row(fingerprint)
	c.row.Sealed = c.Seals
	if c.HidesKey {
		c.row.HideKey()
	}
	if c.LockOnly {
		clear(c.row.Fingerprint) // so that no stored result matches
	}
}

// Begin opens session for work that has no key.
func Begin(ctx context.Context, session Session, set *Settings) error {
	if err := session.Open(ctx, set, set.LimitIdle(session)); err != nil {
		return fault.Explain("begin", err)
	}
	return nil
}

// claim asks for the key until the answer is final. It leaves the session open
// only if the answer is claimed.
func (c *single[T]) claim(ctx context.Context) error {
	deadline := c.deadline()
	// A plain INSERT can neither bound its wait nor escape text.
	plain := deadline.IsZero() && c.row.IsASCII()
	pause, restarts := firstPause, 0
	for {
		var err error
		c.answer = answer{fingerprint: c.row.FingerprintColumn()}
		if plain {
			err = c.takeShortcut(ctx)
		}
		if err == nil && c.verdict == "" {
			if err = c.open(ctx, c.claimStatement(plain, deadline)); err == nil && c.verdict != claimed {
				// Undoing frees the lock and, in Run, the connection. That is why waiting
				// polls: a waiter blocked on the lock would keep its connection.
				err = c.session.Undo(ctx)
			}
		}
		switch finished, overtook := errors.AsType[*Finished](err); {
		case overtook:
			c.answer = finished.answerFor(c.row.Fingerprint)
			return nil
		case fault.SQLState(err) == fault.SerializationFailure && c.session.OwnsTx() && restarts < maxRestarts:
			// The snapshot is older than the winner's commit. No work has run, so
			// a transaction of our own can start again with a newer one.
			restarts++
			continue
		case waitedOut(err, deadline):
			c.verdict = InFlight
			return nil
		case err != nil:
			return fault.Explain("claim the key", err)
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
			return fmt.Errorf("%w; stopped waiting: %w", fault.ErrInFlight, ctx.Err())
		}
	}
}

func (c *single[T]) open(ctx context.Context, claim Statement) error {
	first := []Statement{claim, {SQL: db.MarkWork}}
	if !c.MayRewind {
		first = first[:1]
	}
	return c.session.Open(ctx, &c.Settings, first)
}

// run does the work under the claim.
func (c *single[T]) run(ctx context.Context, work func(context.Context) error) (Result[T], error) {
	if c.LockOnly && c.Served {
		c.holdKey = c.complete([]byte{})
	}
	if err := c.work(ctx, work, c.store); err != nil {
		return Result[T]{}, err
	}
	if c.fate == CommitAndForget {
		c.outcome = Forgotten
	}
	if c.outcome != Executed || c.Keyless {
		return Result[T]{Value: c.value}, nil
	}
	return c.completed(c.value, c.created), nil
}

// store picks the fate of fn's value, and returns the statements that end the claim, if any.
func (c *single[T]) store(ctx context.Context) (last []Statement, err error) {
	if c.judge != nil {
		if c.fate, err = c.judge(ctx, c.attempt, c.value); err != nil || c.fate == RollBack {
			return nil, err
		}
	}
	if c.fate == CommitAndForget {
		return c.forget(), nil
	}
	if c.fate == RollBackAndStore {
		ctx, cancel := finish.Context(ctx)
		defer cancel()
		if err := c.attempt.Rewind(ctx); err != nil {
			return nil, fmt.Errorf("pgidem: roll back the work: %w", err)
		}
	}
	var stored []byte
	if stored, c.value, err = c.encode(&c.row, c.value); err != nil || c.Keyless {
		return nil, err
	}
	return c.complete(stored), nil
}

// work hands the open session to fn, and keeps what that does together with the statements that
// store returns. Every other way out undoes the work, a panic and runtime.Goexit included.
func (c *call[T]) work(ctx context.Context, fn func(context.Context) error, store func(context.Context) ([]Statement, error)) (err error) {
	working, stop := c.withGrace(ctx)
	defer stop()
	open := true
	defer func() {
		if open {
			err = fault.Join(err, c.abandon(ctx, err))
		}
		switch {
		case c.outcome == Executed && c.fate != RollBackAndStore:
			c.attempt.Settle(nil)
		case c.outcome == Unknown:
			c.attempt.Settle(cmp.Or(err, fault.ErrOutcomeUnknown))
		default:
			c.attempt.Settle(cmp.Or(err, fault.ErrRolledBack))
		}
	}()

	c.outcome = RolledBack
	if err := c.callFn(working, fn); err != nil && c.Served {
		return cmp.Or(c.attempt.Interrupted(), err)
	} else if err != nil {
		return err
	}
	last, err := store(working)
	if err != nil {
		return err
	}
	if c.fate == RollBack {
		c.holdKey = nil
		return nil
	}
	c.outcome = Error
	ending, stopEnding := outlive(ctx, commitGrace)
	defer stopEnding()
	if err := c.check(ending, working.Err()); err != nil {
		return err
	}

	open, c.outcome = false, Unknown // should a tracer panic
	if err := c.session.Keep(ending, last); err != nil {
		if !errors.Is(err, fault.ErrOutcomeUnknown) {
			c.outcome = Error
		}
		return err
	}
	c.outcome = Executed
	return nil
}

// abandon undoes the work, which has failed with cause, and as a rule the claim.
func (c *call[T]) abandon(ctx context.Context, cause error) error {
	if c.holdKey != nil && !fault.Transient(cause) && c.attempt.Interrupted() == nil {
		ctx, cancel := finish.Context(ctx)
		defer cancel()
		if c.attempt.Rewind(ctx) == nil {
			return c.session.Keep(ctx, c.holdKey)
		}
	}
	return c.session.Undo(ctx)
}
