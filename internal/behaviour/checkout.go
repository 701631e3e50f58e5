package behaviour

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// TestSteps runs the tests of Step and Call.
func TestSteps(t *testing.T, connect Connect) {
	runDBCases(t, connect, merged(stepCases, stepDuplicateCases, stepRuleCases, stepRefusalCases))
}

// The points of a checkout.
const (
	inReserve    = "in reserve"
	afterReserve = "after reserve"
	beforeCharge = "before the charge"
	inCharge     = "in the charge"
	afterCharge  = "after the charge"
	afterConfirm = "after confirm"
)

// A checkout reserves an order, charges for it, and marks it as paid.
type checkout struct {
	*dbSuite
	provider testdb.Provider
}

func (s *dbSuite) newCheckout() *checkout { return &checkout{dbSuite: s} }

type mishapKey struct{}

// at has a checkout under the context call mishap at a point. Its error is the checkout's.
func at(ctx context.Context, point string, mishap func(context.Context) error) context.Context {
	return context.WithValue(ctx, mishapKey{}, map[string]func(context.Context) error{point: mishap})
}

func reach(ctx context.Context, point string) error {
	if mishaps, _ := ctx.Value(mishapKey{}).(map[string]func(context.Context) error); mishaps[point] != nil {
		return mishaps[point](ctx)
	}
	return nil
}

func fail(context.Context) error { return errWork }

func (c *checkout) reserve(ctx context.Context) (int64, error) {
	return pgidem.Step(ctx, "reserve", func(ctx context.Context) (int64, error) {
		order, err := c.Int(ctx, insertOrder)
		return order, errors.Join(err, reach(ctx, inReserve))
	})
}

func (c *checkout) charge(ctx context.Context, order int64) (int, error) {
	return pgidem.Call(ctx, "charge", func(ctx context.Context, key string) (int, error) {
		if err := reach(ctx, beforeCharge); err != nil {
			return 0, err
		}
		charge, err := c.provider.Charge(key, order)
		return charge, errors.Join(err, reach(ctx, inCharge))
	})
}

// mark adds a word to the item of an order.
func (c *checkout) mark(ctx context.Context, order int64, word string) error {
	_, err := c.Int(ctx, fmt.Sprintf("UPDATE orders SET item = item || ' %s' WHERE id = %d RETURNING id", word, order))
	return err
}

func (c *checkout) work(ctx context.Context) error {
	order, err := c.reserve(ctx)
	if err == nil {
		err = reach(ctx, afterReserve)
	}
	if err == nil {
		_, err = c.charge(ctx, order)
	}
	if err == nil {
		err = reach(ctx, afterCharge)
	}
	if err == nil {
		err = c.mark(ctx, order, "paid")
	}
	if err == nil {
		err = reach(ctx, afterConfirm)
	}
	return err
}

// A tryer makes one attempt with a key, and says how that went: "ok", "in flight", "mismatch", "refused" or "failed".
type tryer func(ctx context.Context, key string) string

func (c *checkout) tryServed(cfg idemhttp.Config, work func(context.Context) error) tryer {
	handler := c.behind(cfg, work)
	return func(ctx context.Context, key string) string { return verdict(post(ctx, handler, key, "tea").Result()) }
}

func verdict(response *http.Response) string {
	var body strings.Builder
	_ = response.Write(&body)
	switch {
	case response.StatusCode == http.StatusCreated:
		return "ok"
	case response.StatusCode == http.StatusUnauthorized:
		return "refused"
	case strings.Contains(body.String(), string(idemhttp.CodeKeyInFlight)):
		return "in flight"
	case strings.Contains(body.String(), string(idemhttp.CodeKeyReused)):
		return "mismatch"
	}
	return "failed"
}

func (c *checkout) tryRun(work func(context.Context) error, opts ...pgidem.Option) tryer {
	return func(ctx context.Context, key string) string {
		switch err := c.Service.Run(ctx, named(key), work, opts...); {
		case err == nil:
			return "ok"
		case errors.Is(err, pgidem.ErrInFlight):
			return "in flight"
		}
		return "failed"
	}
}

// eachWay calls test with a new checkout behind the middleware, and with another in Run.
func (s *dbSuite) eachWay(test func(*checkout, tryer), opts ...pgidem.Option) {
	for _, served := range []bool{true, false} {
		testdb.Exec(s, s.pool, "TRUNCATE orders, pgidem.keys RESTART IDENTITY")
		if c := s.newCheckout(); served {
			test(c, c.tryServed(idemhttp.Config{Options: opts}, c.work))
		} else {
			test(c, c.tryRun(c.work, opts...))
		}
	}
}

// tries makes an attempt with the key "k".
func (c *checkout) tries(ctx context.Context, try tryer, want string) {
	c.Helper()
	testdb.Equal(c, "the attempt", try(ctx, "k"), want)
}

// pause makes an attempt with the key "k", and holds it at a point. finish has that point return err.
func (c *checkout) pause(try tryer, point string) (finish func(err error) string) {
	reached, resume, done := make(chan struct{}), make(chan error), make(chan string, 1)
	go func() {
		done <- try(at(c.Context(), point, func(context.Context) error {
			close(reached)
			return <-resume
		}), "k")
	}()
	<-reached
	return func(err error) string {
		resume <- err
		return <-done
	}
}

// has checks the items of all orders, how often the provider was called, and how often it has charged.
func (c *checkout) has(items string, calls, charges int) {
	c.Helper()
	testdb.Equal(c, "orders", testdb.Value[string](c, c.pool, "SELECT coalesce(string_agg(item, ', ' ORDER BY id), '') FROM orders"), items)
	called, charged := c.provider.Seen()
	testdb.Equal(c, "[calls charges]", []int{called, len(charged)}, []int{calls, charges})
}
