package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/route"
)

// AfterCommit is pgidem.AfterCommit.
func AfterCommit(ctx context.Context, fn func(context.Context)) error {
	if fn == nil {
		return errors.New("pgidem: AfterCommit: fn is nil")
	}
	after, logPanic := afterwards(ctx, "pgidem: a function given to AfterCommit has panicked; the work stays committed")
	return route.AfterCommit(ctx, func() {
		defer logPanic()
		fn(after)
	})
}

// AfterAttempt is pgidem.AfterAttempt.
func AfterAttempt(ctx context.Context, fn func(context.Context, error)) error {
	if fn == nil {
		return errors.New("pgidem: AfterAttempt: fn is nil")
	}
	after, logPanic := afterwards(ctx, "pgidem: a function given to AfterAttempt has panicked")
	return route.AfterAttempt(ctx, func(outcome error) {
		defer logPanic()
		fn(after, outcome)
	})
}

// afterwards returns the context of a function that runs after the attempt of ctx, and what to defer around it.
func afterwards(ctx context.Context, message string) (after context.Context, logPanic func()) {
	var logger *slog.Logger
	after = context.WithoutCancel(Detach(ctx))
	for r := In(ctx); r != nil; r = r.outer {
		if r.isTest() { // whose transaction stands for the pool
			after = context.WithValue(attempt.With(after, r.attempt), requestKey{}, r)
			break
		}
		logger = cmp.Or(logger, r.server.warnings.Logger)
	}
	return after, func() {
		if p := recover(); p != nil {
			cmp.Or(logger, slog.Default()).ErrorContext(after, message, "panic", fmt.Sprint(p), "stack", string(debug.Stack()))
		}
	}
}
