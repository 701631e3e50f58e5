package protocol

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// call is the state of one Execute or ExecuteBatch.
type call[T any] struct {
	Settings
	session Session
	results Replies[T]
	// outcome is what to report if the call ends now, by a panic too.
	outcome string
}

// prepare checks what is common to all keys of a call. It sends no SQL.
func (c *call[T]) prepare(hasWork bool) error {
	if !hasWork {
		return errors.New("pgidem: fn is nil")
	}
	if c.RunOnly != "" && !c.session.OwnsTx() && !c.session.attempt().standsIn {
		return fmt.Errorf("pgidem: %s is for Run; Do leaves the caller's transaction as it is", c.RunOnly)
	}
	c.TTL = max(c.TTL.Truncate(time.Microsecond), time.Microsecond) // as Postgres counts
	return c.chooseCodec()
}

// idleMs is the timeout to set with the claim, or 0.
func (c *call[T]) idleMs() int32 {
	if !c.session.OwnsTx() {
		return 0
	}
	return int32((c.IdleTimeout + time.Millisecond - 1).Milliseconds()) // never down to zero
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
	return err != nil && !deadline.IsZero() && SQLState(err) == lockTimedOut && time.Until(deadline) < time.Millisecond
}

func nothing() {}

// outlive returns a context that ends Grace after ctx does.
func (c *call[T]) outlive(ctx context.Context) (context.Context, context.CancelFunc) {
	if c.Grace == 0 || ctx.Done() == nil {
		return ctx, nothing
	}
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	grace := c.Grace
	stop := context.AfterFunc(ctx, func() {
		select {
		case <-time.After(grace):
			cancel()
		case <-longer.Done():
		}
	})
	return longer, func() {
		stop()
		cancel()
	}
}

// resultOf turns the answer for a key that is not the call's to run into what the caller gets.
func (c *call[T]) resultOf(ctx context.Context, r *record, a *answer) (_ Result[T], outcome string, _ error) {
	switch a.verdict {
	case Replayed:
		value, err := c.decode(ctx, r, a.result)
		if err != nil {
			return Result[T]{}, Error, fmt.Errorf("%w: %w", ErrUnreadableResult, err)
		}
		return Result[T]{value, true, time.UnixMicro(a.created), time.UnixMicro(a.expires)}, Replayed, nil
	case Mismatch:
		return Result[T]{}, Mismatch, ErrMismatch
	case NoResult:
		return Result[T]{}, NoResult, ErrNoResult
	case InFlight, reentered:
		return Result[T]{}, InFlight, ErrInFlight
	}
	return Result[T]{}, Error, fmt.Errorf("pgidem: unknown answer %q from pgidem.claim", a.verdict)
}

// completed is the result of work that was stored at a time.
func (c *call[T]) completed(value T, created int64) Result[T] {
	at := time.UnixMicro(created)
	return Result[T]{Value: value, CreatedAt: at, ExpiresAt: at.Add(c.TTL)}
}
