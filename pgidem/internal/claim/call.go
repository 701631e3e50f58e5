package claim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/probe"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// Result has the fields of pgidem.Result.
type Result[T any] struct {
	Value     T
	Replayed  bool
	CreatedAt time.Time
	ExpiresAt time.Time
}

// Replies says how a transport's results are kept. Its codec may leave parts out on
// purpose, so the first call gets the result itself rather than what was stored.
type Replies[T any] struct {
	record.Codec[T]
	// Judge, if set, picks the fate of a result. Its context ends with fn's. The default is Commit.
	Judge func(context.Context, session.Attempt, T) (session.Fate, error)
}

// call is the state that One and Many have in common.
type call[T any] struct {
	protocol.Settings
	// key is empty in a batch.
	key     record.Key
	session session.Session
	attempt session.Attempt
	coder   record.Coder[T]
	// steps is nil unless fn may have steps.
	steps    session.Steps
	pickFate func(context.Context, session.Attempt, T) (session.Fate, error)
	fate     session.Fate
	// holdKey, if set, completes the claim of work that has failed. In lock-only mode, a
	// failure that ends in a 500 holds the key as a 5xx does.
	holdKey []db.Statement
	// outcome is what to report if the call ends now, by a panic too.
	outcome string
	// probe is nil outside idemtest.Check.
	probe *probe.Probe
}

// prepare checks what is common to all keys of a call. It sends no SQL.
func (c *call[T]) prepare(ctx context.Context, opts protocol.Option, hasFn bool) (err error) {
	if err := opts(&c.Settings); err != nil {
		return err
	}
	if c.probe = probe.In(ctx); c.probe != nil && c.probe.NoWait {
		c.Wait = 0
	}
	c.TTL = max(c.TTL.Truncate(time.Microsecond), time.Microsecond) // as Postgres counts
	var lossy *record.Codec[T]
	switch replies, hasReplies := c.Replies.(Replies[T]); {
	case !hasFn:
		return errors.New("pgidem: fn is nil")
	case c.RunOnly != "" && !c.session.OwnsTx():
		return fmt.Errorf("pgidem: %s is for Run; Do leaves the caller's transaction as it is", c.RunOnly)
	case hasReplies:
		lossy, c.pickFate = &replies.Codec, replies.Judge
	case c.Replies != nil:
		return record.WrongCodec[T]()
	}
	c.coder, err = record.NewCoder(&c.Storage, lossy)
	return err
}

// deadline is when waiting for an attempt in flight ends, or zero without WithWait.
func (c *call[T]) deadline() time.Time {
	if c.Wait == 0 {
		return time.Time{}
	}
	return time.Now().Add(c.Wait)
}

// waitedOut reports whether err is the end of a wait that deadline bounded, rather
// than a stricter lock_timeout of the caller's.
func waitedOut(err error, deadline time.Time) bool {
	return !deadline.IsZero() && fault.SQLState(err) == fault.LockTimedOut && time.Until(deadline) < time.Millisecond
}

func (c *call[T]) callFn(ctx context.Context, fn func(context.Context) error) error {
	if c.HidesKey {
		ctx = context.WithValue(ctx, secretKey{}, &c.key)
	}
	ctx, c.attempt = c.session.Start(ctx)
	defer c.attempt.End()
	if c.steps != nil {
		c.attempt.AllowSteps(c.steps)
	}
	if c.probe == nil {
		return fn(ctx)
	}
	return c.probe.Run(ctx, fn)
}

// check says why work that returned no error cannot be kept. ended is the error of the work's
// context. Where there is a pickFate, that has weighed it.
func (c *call[T]) check(ctx context.Context, ended error) error {
	if err := c.attempt.Check(ctx); err != nil {
		return err
	}
	if c.probe != nil {
		if err := c.probe.Disturb(c.attempt, c.key); err != nil {
			return err
		}
	}
	if ended != nil && c.pickFate == nil {
		return fault.CutShort(ended)
	}
	return nil
}

func (c *call[T]) encode(row *record.Row, value T) (stored []byte, first T, err error) {
	if c.Keyless || c.LockOnly {
		return []byte{}, value, nil
	}
	return c.coder.Encode(row, value)
}

// resultOf turns the answer for a key that is not the call's to run into what the caller gets.
func (c *call[T]) resultOf(row *record.Row, a *answer) (_ Result[T], outcome string, _ error) {
	if c.probe != nil {
		defer func() { c.probe.Denied(outcome) }()
	}
	switch a.verdict {
	case replayed:
		value, err := c.decode(row, a)
		switch {
		case errors.Is(err, fault.ErrMismatch):
			return Result[T]{}, protocol.Mismatch, err
		case errors.Is(err, fault.ErrInFlight):
			return Result[T]{}, protocol.InFlight, err
		case err != nil:
			return Result[T]{}, protocol.Error, fmt.Errorf("%w: %w", fault.ErrUnreadableResult, err)
		}
		return Result[T]{value, true, time.UnixMicro(a.created), time.UnixMicro(a.expires)}, protocol.Replayed, nil
	case mismatch:
		return Result[T]{}, protocol.Mismatch, fault.ErrMismatch
	case noResult:
		return Result[T]{}, protocol.NoResult, fault.ErrNoResult
	case inFlight, reentered:
		return Result[T]{}, protocol.InFlight, fault.ErrInFlight
	}
	return Result[T]{}, protocol.Error, fmt.Errorf("pgidem: unknown answer %q from pgidem.claim", a.verdict)
}

// decode reads a stored result. Postgres cannot compare the fingerprint of a sealed row, and a
// transport's codec may also find a mismatch.
func (c *call[T]) decode(row *record.Row, a *answer) (value T, err error) {
	if record.IsUnfinished(a.result) { // which a batch cannot take over
		if _, err := c.UnwrapProgress(row, a.column, a.result); errors.Is(err, fault.ErrMismatch) {
			return value, err
		}
		return value, fault.ErrInFlight
	}
	data, err := c.Unwrap(row, a.column, a.result)
	if err != nil {
		return value, err
	}
	return c.coder.Decode(data)
}

// completed is the result of work that was stored at a time.
func (c *call[T]) completed(value T, created int64) Result[T] {
	at := time.UnixMicro(created)
	return Result[T]{Value: value, CreatedAt: at, ExpiresAt: at.Add(c.TTL)}
}
