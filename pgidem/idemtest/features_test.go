package idemtest_test

import (
	"context"
	"errors"
	"net/http"
	"testing"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestFatesAndHooks(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 6)
		write := plain(s.onDB(insertOrder))
		choosing := func(fate idemhttp.Fate) step {
			return func(r *http.Request, _ []byte) error { return idemhttp.SetFate(r.Context(), fate) }
		}
		hooked := func(ctx context.Context) (int, error) {
			return 0, errors.Join(s.exec(ctx, insertOrder), pgidem.AfterCommit(ctx, func(ctx context.Context) {
				_, _ = s.onPool(insertOrder)(ctx)
				_ = s.exec(ctx, insertOrder)
			}))
		}
		existing := idemhttp.Config{Fate: idemhttp.KeepRefusals, SkipKeyless: true}

		s.passes("hooks that write", s.wrap(existing, inOrder(plain(hooked), s.step("inner", hooked), choosing(idemhttp.Commit))))
		s.passes("a refusal that keeps a write", s.wrap(existing, inOrder(write, func(r *http.Request, fingerprint []byte) error {
			if s.step("inner", s.onDB(insertOrder))(r, fingerprint) != nil {
				return pgidem.ErrInFlight // so a 409
			}
			return nil
		})))
		s.fails("a success that is forgotten", s.wrap(existing, inOrder(write, choosing(idemhttp.CommitAndForget))), "a retry", "CommitAndForget")
		s.fails("a key that is skipped", s.orders(idemhttp.Config{SkipKeyless: true, KeyHeader: "X-Key"}), "a retry", "Config.KeyHeader")
	})
}

// A framework's context hides the request's, as Gin's does, and finds values by string.
type framework struct {
	context.Context
	values map[any]any
}

func (f framework) Value(key any) any { return f.values[key] }

func inFramework(adapted bool, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := framework{context.Background(), map[any]any{}}
		if adapted {
			c.values[pgidem.ContextKey] = r.Context()
		}
		next.ServeHTTP(w, r.WithContext(c))
	})
}

func TestAFrameworksContext(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 6)
		behind := func(adapted bool, steps ...step) http.Handler {
			return s.wrap(idemhttp.Config{}, inFramework(adapted, inOrder(steps...)))
		}
		run := s.step("inner", s.onDB(insertOrder))
		detached := plain(func(ctx context.Context) (int, error) { return 0, s.exec(pgidem.Detach(ctx), updateNone) })

		s.passes("behind the middleware", behind(true, plain(s.onDB(insertOrder)), run, detached))
		s.passes("Run alone", inFramework(true, inOrder(run)))
		s.fails("a step that leaks", behind(true, s.step("inner", s.onPool(insertOrder))), "a failed commit", "step 1 of 2")
		s.fails("no adapter", behind(false, plain(s.onDB(insertOrder))), "a failed commit", "Without the context, the call at")
	})
}
