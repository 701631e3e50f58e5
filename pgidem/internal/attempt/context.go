package attempt

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// Key is that of the Attempt in a context.
type Key struct{}

type attemptContext struct {
	context.Context
	attempt *Attempt
}

func (c attemptContext) Value(key any) any {
	if key == (Key{}) {
		return c.attempt
	}
	return c.Context.Value(key)
}

// String keeps a request's values out of a log that prints its context.
func (attemptContext) String() string { return "pgidem.attempt" }

// With returns ctx with a in place of its attempts. If a is nil, that detaches it.
func With(ctx context.Context, a *Attempt) context.Context { return attemptContext{ctx, a} }

// In returns the innermost attempt of ctx, or nil.
func In(ctx context.Context) *Attempt {
	a, _ := session.Value(ctx, Key{}).(*Attempt)
	return a
}

// InOrDetached reports whether ctx has an attempt, or has been detached.
func InOrDetached(ctx context.Context) bool { return session.Value(ctx, Key{}) != nil }

// Find returns the innermost attempt of ctx that matches, or nil.
func Find(ctx context.Context, matches func(*Attempt) bool) *Attempt {
	a := In(ctx)
	for a != nil && !matches(a) {
		a = a.Outer
	}
	return a
}
