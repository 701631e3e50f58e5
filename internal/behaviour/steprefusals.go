package behaviour

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// releasing gives the order up and refuses if the charge fails.
func (c *checkout) releasing(ctx context.Context) error {
	order, err := c.reserve(ctx)
	if err != nil {
		return err
	}
	if _, err := c.charge(ctx, order); err != nil {
		_ = reach(ctx, afterCharge)
		_ = c.mark(ctx, order, "released")
		return errRefused
	}
	return c.mark(ctx, order, "paid")
}

var stepRefusalCases = map[string]func(*dbSuite){
	"a refusal that undoes a step is stored, so it does that once": func(s *dbSuite) {
		c := s.newCheckout()
		try := c.tryServed(idemhttp.Config{}, c.releasing)
		c.tries(at(s.Context(), beforeCharge, fail), try, "refused")
		c.tries(s.Context(), try, "refused")
		c.tries(s.Context(), try, "refused")
		c.has("tea released", 0, 0)
	},

	"a refusal that has only read is not stored": func(s *dbSuite) {
		c := s.newCheckout()
		try := c.tryServed(idemhttp.Config{}, c.work)
		c.tries(at(s.Context(), afterReserve, func(context.Context) error { return errRefused }), try, "refused")
		c.tries(at(s.Context(), afterReserve, func(ctx context.Context) error {
			_, err := s.Int(ctx, "SELECT id FROM orders FOR UPDATE")
			return errors.Join(err, errRefused)
		}), try, "refused")
		c.tries(s.Context(), try, "ok")
		c.has("tea paid", 1, 1)
	},

	"a refusal that has not come as far as the stored steps is not their answer": func(s *dbSuite) {
		c := s.newCheckout()
		try := c.tryServed(idemhttp.Config{}, c.work)
		audit := func(ctx context.Context) error { return errors.Join(s.insert(ctx), errRefused) }
		c.tries(at(s.Context(), afterCharge, fail), try, "failed")
		c.tries(s.Context(), c.tryServed(idemhttp.Config{}, audit), "refused")
		c.tries(at(s.Context(), afterReserve, audit), try, "failed") // which may have undone a step that is paid for
		c.tries(s.Context(), try, "ok")
		c.has("tea paid, tea", 1, 1)
	},

	"a refusal that follows only a failed call keeps its writes, and is not stored": func(s *dbSuite) {
		c := s.newCheckout()
		try := c.tryServed(idemhttp.Config{}, func(ctx context.Context) error {
			if _, err := c.charge(ctx, 1); err != nil {
				return errors.Join(s.insert(ctx), errRefused)
			}
			return nil
		})
		c.tries(at(s.Context(), beforeCharge, fail), try, "refused")
		c.tries(s.Context(), try, "ok")
		c.has("tea", 1, 1)
	},

	"a 429 after a step asks for a retry, so it is not stored": func(s *dbSuite) {
		c := s.newCheckout()
		idempotent, err := s.Middleware(idemhttp.Config{Scope: idemhttp.SingleTenant})
		testdb.Must(s, err)
		handler := idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if c.releasing(r.Context()) != nil {
				w.WriteHeader(http.StatusTooManyRequests)
			} else {
				w.WriteHeader(http.StatusCreated)
			}
		}))
		testdb.Equal(s, "first", post(at(s.Context(), beforeCharge, fail), handler, "k", "").Code, http.StatusTooManyRequests)
		testdb.Equal(s, "retry", post(s.Context(), handler, "k", "").Code, http.StatusCreated)
		c.has("tea paid", 1, 1)
	},

	"a refusal that may undo a step in AfterCommit is stored, so it does that once": func(s *dbSuite) {
		released := 0
		handler := s.behind(idemhttp.Config{}, func(ctx context.Context) error {
			return errors.Join(step(ctx, "reserve", s.insert), pgidem.AfterCommit(ctx, func(context.Context) { released++ }), errRefused)
		})
		s.answers(handler, "k", "", http.StatusUnauthorized)
		s.answers(handler, "k", "", http.StatusUnauthorized)
		testdb.Equal(s, "released", released, 1)
	},

	"a refusal that has not written runs its AfterCommit functions": func(s *dbSuite) {
		for name, first := range map[string]func(context.Context) error{
			"no step": nothing,
			"a step":  func(ctx context.Context) error { return step(ctx, "a", nothing) },
		} {
			for _, key := range []string{name, ""} {
				ran := false
				s.answers(s.behind(idemhttp.Config{}, func(ctx context.Context) error {
					return errors.Join(first(ctx), pgidem.AfterCommit(ctx, func(context.Context) { ran = true }), errRefused)
				}), key, "", http.StatusUnauthorized)
				testdb.Equal(s, fmt.Sprintf("it has run after %s, with the key %q", name, key), ran, true)
			}
		}
	},
}
