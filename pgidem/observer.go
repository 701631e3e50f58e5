package pgidem

import (
	"context"
	"errors"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// An Outcome is how a call ended. Later versions may add outcomes.
type Outcome string

// The outcomes.
const (
	OutcomeExecuted   Outcome = "executed"    // fn ran and was recorded; after Do, the commit is still to come
	OutcomeReplayed   Outcome = "replayed"    // the stored result was returned
	OutcomeRolledBack Outcome = "rolled_back" // fn failed or panicked, or its result was not to be kept
	OutcomeForgotten  Outcome = "forgotten"   // the handler's writes were kept and its response was not: CommitAndForget
	OutcomeInFlight   Outcome = "in_flight"   // ErrInFlight
	OutcomeMismatch   Outcome = "mismatch"    // ErrMismatch
	OutcomeNoResult   Outcome = "no_result"   // ErrNoResult
	OutcomeUnknown    Outcome = "unknown"     // ErrOutcomeUnknown
	OutcomeInvalid    Outcome = "invalid"     // the input was refused before any SQL
	OutcomeError      Outcome = "error"       // any other error
	OutcomePurged     Outcome = "purged"      // a purge finished
)

// An Event describes a call or a purge that has ended. The library puts no key's value or
// scope in it.
type Event struct {
	Outcome Outcome
	// Operation is the key's, or "pgidem.purge". Over HTTP it holds the raw path by
	// default, so it makes a poor metric label.
	Operation string
	// Route is set by idemhttp: the method and, where the router has set it, the
	// request's Pattern.
	Route string
	// Duration includes fn, any waiting, and what [AfterCommit] runs within the call.
	Duration time.Duration
	// Deleted counts the rows that a purge deleted.
	Deleted int64
	// Err is the error that the call returned, if any.
	Err error
}

// WithObserver calls observe at the end of each call or purge, on the same goroutine
// and with the same context. HTTP requests that have no key are not reported.
func WithObserver(observe func(context.Context, Event)) Option {
	if observe == nil {
		return invalid(errors.New("pgidem: WithObserver: the function is nil"))
	}
	forward := func(ctx context.Context, e protocol.Event) {
		observe(ctx, Event{Outcome(e.Outcome), e.Operation, e.Route, e.Duration, e.Deleted, e.Err})
	}
	return func(s *protocol.Settings) error { s.Observer = forward; return nil }
}
