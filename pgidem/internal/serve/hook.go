package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// AfterCommit is pgidem.AfterCommit.
func AfterCommit(ctx context.Context, fn func(context.Context)) error {
	if fn == nil {
		return errors.New("pgidem: AfterCommit: fn is nil")
	}
	var logger *slog.Logger
	after := context.WithoutCancel(Detach(ctx))
	for r := In(ctx); r != nil; r = r.outer {
		if r.isTest() { // whose transaction stands for the pool
			after = context.WithValue(lend.With(after, r.loan), requestKey{}, r)
			break
		}
		logger = cmp.Or(logger, r.server.warnings.Logger)
	}
	return lend.AfterCommit(ctx, func() {
		defer func() {
			if p := recover(); p != nil {
				cmp.Or(logger, slog.Default()).ErrorContext(after, "pgidem: a function given to AfterCommit has panicked; the work stays committed",
					"panic", fmt.Sprint(p), "stack", string(debug.Stack()))
			}
		}()
		fn(after)
	})
}
