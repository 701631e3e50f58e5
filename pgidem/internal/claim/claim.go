// Package claim is the guarantee: it claims a key, runs fn, and completes the claim with
// fn's result, all in one [Session].
//
// Read One, claim and runAndKeep here, with the SQL functions pgidem.claim and pgidem.complete. shortcut.go is
// the usual way to the same claim, at less cost. call.go turns an answer into a result, and compares the fingerprint
// of a sealed row. batch.go is for many keys, steps.go for work that commits more than once, and lookup.go only reads.
//
// A Session sends BEGIN and COMMIT (serve/transaction.go), or for Do a savepoint (attempt/nested.go).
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
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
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
	// progress is what the steps of this attempt and of earlier ones have committed.
	progress record.Progress
}

// One runs fn at most once for key, in a unit that it opens on session. txIn finds fn's
// transaction in the context that session gives it.
func One[T, Tx any](ctx context.Context, session session.Session, txIn func(context.Context) Tx,
	key record.Key, fingerprint []byte, fn func(context.Context, Tx) (T, error), opts protocol.Option,
) (result Result[T], err error) {
	c := &single[T]{call: call[T]{session: session, key: key, outcome: protocol.Invalid}}
	defer func(start time.Time) { c.Report(ctx, start, key.Operation, c.outcome, err) }(time.Now())
	if err := c.prepare(ctx, opts, fn != nil); err != nil {
		return result, err
	}
	work := func(ctx context.Context) (err error) {
		c.value, err = fn(ctx, txIn(ctx))
		return err
	}
	if c.MayStep {
		c.steps = c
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
	c.row = c.rowOf(ctx, key, fingerprint)
	c.row.Sealed = c.Seals
	if c.LockOnly {
		clear(c.row.Fingerprint) // so that no stored result matches
	}

	c.outcome = protocol.Error
	if err := c.claim(ctx); err != nil {
		return result, err
	}
	if c.verdict == claimed {
		return c.run(ctx, work)
	}
	result, c.outcome, err = c.resultOf(&c.row, &c.answer)
	return result, err
}

// Begin opens session for work that has no key.
func Begin(ctx context.Context, session session.Session, set *protocol.Settings) error {
	var first []db.Statement
	if session.OwnsTx() {
		first = set.LimitIdle()
	}
	if err := session.Open(ctx, set, first); err != nil {
		return fault.Explain("begin", err)
	}
	return nil
}

// claim asks for the key until the answer is final. It leaves the session open
// only if the answer is claimed.
func (c *single[T]) claim(ctx context.Context) error {
	deadline := c.deadline()
	// A wait with a limit, or a key beyond ASCII, needs pgidem.claim_within, which wraps pgidem.claim.
	plain := deadline.IsZero() && c.row.IsASCII()
	pause, restarts := firstPause, 0
	for {
		err := c.ask(ctx, plain, deadline)
		if err == nil && c.resultIsLeftOut() {
			if err := c.BeforeLargeResult(ctx, c.size); err != nil {
				return err
			}
			c.BeforeLargeResult = nil // there is room for it now, so ask again with no limit on its size
			continue
		}
		if err == nil && c.verdict == replayed && record.IsUnfinished(c.result) {
			err = c.takeOver(ctx)
		}
		switch {
		case c.mayRestart(err, restarts):
			restarts++
			continue
		case waitedOut(err, deadline):
			c.verdict = inFlight
			return nil
		case err != nil:
			return fault.Explain("claim the key", err)
		}

		left := time.Until(deadline)
		if c.verdict != inFlight || left <= 0 {
			return nil
		}
		select {
		case <-time.After(min(left, pause/2+rand.N(pause/2))):
			pause = min(2*pause, maxPause)
		case <-ctx.Done():
			c.outcome = protocol.InFlight
			return fmt.Errorf("%w; stopped waiting: %w", fault.ErrInFlight, ctx.Err())
		}
	}
}

// ask sends one claim.
func (c *single[T]) ask(ctx context.Context, plain bool, deadline time.Time) (err error) {
	c.answer, c.progress = answer{column: c.row.FingerprintColumn()}, record.Progress{}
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
	// A claim that keeps its fingerprint from Postgres hears "mismatch" for every row that is not sealed.
	if err == nil && c.verdict == mismatch && c.row.Sealed {
		err = c.compareUnsealed(ctx)
	}
	if finished, overtook := errors.AsType[*Finished](err); overtook { // the row was read while the call queued
		c.answer = finished.answerFor(c.row.Fingerprint)
		return nil
	}
	return err
}

// mayRestart reports whether err says that the snapshot is older than another attempt's commit.
// No work has run, so a transaction of our own can start again with a newer one.
func (c *single[T]) mayRestart(err error, restarts int) bool {
	return fault.SQLState(err) == fault.SerializationFailure && c.session.OwnsTx() && restarts < maxRestarts
}

func (c *single[T]) open(ctx context.Context, claim ...db.Statement) error {
	if c.MayRewind {
		claim = append(claim, db.Statement{SQL: db.MarkWork})
	}
	return c.session.Open(ctx, &c.Settings, claim)
}

// run does the work under the claim.
func (c *single[T]) run(ctx context.Context, work func(context.Context) error) (Result[T], error) {
	defer func() { c.value = *new(T) }() // the attempt, which may outlast a large response, keeps c
	if c.LockOnly && c.Served && !c.isUnfinished() {
		c.holdKey = c.complete([]byte{}, c.TTL)
	}
	if err := c.runAndKeep(ctx, work, c.store); err != nil {
		return Result[T]{}, err
	}
	if c.fate == session.CommitAndForget {
		c.outcome = protocol.Forgotten
	}
	if c.outcome != protocol.Executed || c.Keyless {
		return Result[T]{Value: c.value}, nil
	}
	return c.completed(c.value, c.created), nil
}

// store picks the fate of fn's value, and returns the statements that end the claim, if any.
func (c *single[T]) store(ctx context.Context) (last []db.Statement, err error) {
	if c.pickFate != nil {
		if c.fate, err = c.pickFate(ctx, c.attempt, c.value); err != nil || c.fate == session.RollBack {
			return nil, err
		}
	}
	if c.fate == session.CommitAndForget {
		return c.forget()
	}
	if c.fate == session.RollBackAndStore && c.LockOnly && c.isUnfinished() { // to hold the key would be to lose its steps
		c.fate = session.RollBack
		return nil, nil
	}
	if c.fate == session.RollBackAndStore {
		ctx, cancel := finish.CleanupContext(ctx)
		defer cancel()
		if err := c.attempt.Rewind(ctx); err != nil {
			return nil, fmt.Errorf("pgidem: roll back the work: %w", err)
		}
	}
	var stored []byte
	if stored, c.value, err = c.encode(&c.row, c.value); err != nil || c.Keyless {
		return nil, err
	}
	return c.complete(stored, c.TTL), nil
}

// runAndKeep hands the open session to fn, and keeps what that does together with the statements that
// store returns. Every other way out undoes the work, a panic and runtime.Goexit included.
func (c *call[T]) runAndKeep(ctx context.Context, fn func(context.Context) error, store func(context.Context) ([]db.Statement, error)) (err error) {
	working, stop := c.WithGrace(ctx)
	defer stop()
	open := true
	defer func() {
		if open {
			err = fault.Join(err, c.abandon(ctx, err))
		}
		switch {
		case c.outcome == protocol.Executed && c.fate != session.RollBackAndStore:
			c.attempt.Settle(nil)
		case c.outcome == protocol.Unknown:
			c.attempt.Settle(cmp.Or(err, fault.ErrOutcomeUnknown))
		default:
			c.attempt.Settle(cmp.Or(err, fault.ErrRolledBack))
		}
	}()

	c.outcome = protocol.RolledBack
	err = c.callFn(working, fn)
	switch failure := c.attempt.StepFailure(); {
	case failure != nil:
		return c.noteStepFailure(failure)
	case err != nil && c.Served:
		return cmp.Or(c.attempt.Interrupted(), err)
	case err != nil:
		return err
	}
	last, err := store(working)
	if err != nil {
		return err
	}
	if c.fate == session.RollBack {
		c.holdKey = nil
		return nil
	}
	c.outcome = protocol.Error
	ending, stopEnding := finish.CommitContext(ctx)
	defer stopEnding()
	if len(last) > 0 {
		if err := c.attempt.Resume(ending); err != nil {
			return c.noteStepFailure(err)
		}
	}
	if err := c.check(ending, working.Err()); err != nil {
		return err
	}
	if c.attempt.Suspended() { // there is no key, and the last step has committed all that there is
		open, c.outcome = false, protocol.Executed
		return nil
	}

	open, c.outcome = false, protocol.Unknown // should a tracer panic
	if err := c.session.Keep(ending, last); err != nil {
		if !errors.Is(err, fault.ErrOutcomeUnknown) {
			c.outcome = protocol.Error
		}
		return err
	}
	c.outcome = protocol.Executed
	return nil
}

// noteStepFailure sets the outcome for failure, and returns that.
func (c *call[T]) noteStepFailure(failure error) error {
	c.outcome = protocol.Error
	if errors.Is(failure, fault.ErrInFlight) {
		c.outcome = protocol.InFlight
	}
	if c.probe != nil {
		c.probe.Denied(c.outcome)
	}
	return failure
}

// abandon undoes the work, which has failed with cause. It undoes the claim too, except in lock-only mode.
func (c *call[T]) abandon(ctx context.Context, cause error) error {
	if c.attempt.Suspended() {
		return nil
	}
	if c.holdKey != nil && !fault.Transient(cause) && c.attempt.Interrupted() == nil {
		ctx, cancel := finish.CleanupContext(ctx)
		defer cancel()
		if c.attempt.Rewind(ctx) == nil {
			return c.session.Keep(ctx, c.holdKey)
		}
	}
	return c.session.Undo(ctx)
}
