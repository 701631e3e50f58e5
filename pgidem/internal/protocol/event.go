package protocol

import (
	"context"
	"time"
)

// The outcomes, which package pgidem documents. The first four are answers of pgidem.claim too.
const (
	Replayed   = "replayed"
	Mismatch   = "mismatch"
	NoResult   = "no_result"
	InFlight   = "in_flight"
	Executed   = "executed"
	RolledBack = "rolled_back"
	Forgotten  = "forgotten"
	Invalid    = "invalid"
	Unknown    = "unknown"
	Error      = "error"
	Purged     = "purged"
)

// Event has the fields of pgidem.Event.
type Event struct {
	Outcome   string
	Operation string
	Route     string
	Duration  time.Duration
	Deleted   int64
	Err       error
}

// Report tells the observer, if there is one, how a call with a key ended.
func (s *Settings) Report(ctx context.Context, start time.Time, operation, outcome string, err error) {
	if s.Observer != nil && !s.Keyless {
		s.Observer(ctx, Event{Outcome: outcome, Operation: operation, Route: s.Route, Duration: time.Since(start), Err: err})
	}
}
