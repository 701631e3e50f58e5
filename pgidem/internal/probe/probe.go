// Package probe lets idemtest.Check see and disturb the calls of a request. Its tests are those of package idemtest.
package probe

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Probe is how idemtest.Check sees and disturbs the calls of one request, nested ones too.
type Probe struct {
	// NoWait overrules WithWait.
	NoWait bool
	// Run is to call work, which is fn, under the context of its attempt.
	Run func(ctx context.Context, work func(context.Context) error) error
	// BeforeKeep is called when work is about to be kept. If it fails, the attempt ends as if
	// its connection had been lost before the commit.
	BeforeKeep func(session.Attempt, record.Key) error
	// Denied is given the outcome for a key that is not the call's to run.
	Denied func(outcome string)
	// NoBody is called for a request whose body has been read, or has come with nothing left.
	NoBody func()
}

// Disturb calls BeforeKeep.
func (p *Probe) Disturb(a session.Attempt, key record.Key) error {
	if err := p.BeforeKeep(a, key); err != nil {
		return fmt.Errorf("%w, with this error: %w", err, fault.ErrConnectionLost)
	}
	return nil
}

type probeKey struct{}

// probed spares a process that has never made a probe the search for one.
var probed atomic.Bool

// With gives the calls under the context a probe, or with nil none.
func With(ctx context.Context, probe *Probe) context.Context {
	if probe != nil {
		probed.Store(true)
	} else if In(ctx) == nil {
		return ctx
	}
	return context.WithValue(ctx, probeKey{}, probe)
}

// In returns the probe of ctx, or nil.
func In(ctx context.Context) *Probe {
	if !probed.Load() {
		return nil
	}
	probe, _ := session.Value(ctx, probeKey{}).(*Probe)
	return probe
}
