package claim

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// A Probe is how idemtest.Check sees and disturbs the calls of one request, nested ones too.
type Probe struct {
	// NoWait overrules WithWait.
	NoWait bool
	// Run is to call work, which is fn, under the context of its attempt.
	Run func(ctx context.Context, work func(context.Context) error) error
	// BeforeKeep is called when work is about to be kept. If it fails, the attempt ends as if
	// its connection had been lost before the commit.
	BeforeKeep func(Attempt, record.Key) error
	// Denied is given the outcome for a key that is not the call's to run.
	Denied func(outcome string)
	// NoBody is called for a request whose body has been read, or has come with nothing left.
	NoBody func()
}

// Disturb calls BeforeKeep.
func (p *Probe) Disturb(a Attempt, key record.Key) error {
	if err := p.BeforeKeep(a, key); err != nil {
		return fmt.Errorf("%w, with this error: %w", err, fault.ErrConnectionLost)
	}
	return nil
}

type probeKey struct{}

// probed spares a process that has never made a probe the search for one.
var probed atomic.Bool

// WithProbe gives the calls under the context a probe, or with nil none.
func WithProbe(ctx context.Context, probe *Probe) context.Context {
	if probe != nil {
		probed.Store(true)
	} else if ProbeIn(ctx) == nil {
		return ctx
	}
	return context.WithValue(ctx, probeKey{}, probe)
}

// ProbeIn returns the probe of ctx, or nil.
func ProbeIn(ctx context.Context) *Probe {
	if !probed.Load() {
		return nil
	}
	probe, _ := Value(ctx, probeKey{}).(*Probe)
	return probe
}
