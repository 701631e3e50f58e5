package claim

import (
	"context"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// The answers of pgidem.claim. The exported ones are outcomes too.
const (
	claimed   = "claimed"
	reentered = "reentered"
	Replayed  = "replayed"
	Mismatch  = "mismatch"
	NoResult  = "no_result"
	InFlight  = "in_flight"
)

// The other outcomes. Package pgidem documents them all.
const (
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

// A Probe watches calls for a test. It is called when work is about to be kept. If it
// fails, the attempt ends as if its connection had been lost before the commit.
type Probe func(record.Key) error

type probeKey struct{}

// WithProbe gives the outermost calls under the context a probe, or with nil none.
func WithProbe(ctx context.Context, probe Probe) context.Context {
	if probe == nil && probeIn(ctx) == nil {
		return ctx
	}
	return context.WithValue(ctx, probeKey{}, probe)
}

func probeIn(ctx context.Context) Probe {
	probe, _ := ctx.Value(probeKey{}).(Probe)
	return probe
}
