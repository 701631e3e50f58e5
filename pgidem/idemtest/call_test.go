package idemtest_test

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// inStep sends q in a Step.
func inStep(name string, q query) step {
	return plain(func(ctx context.Context) (int, error) { return pgidem.Step(ctx, name, q) })
}

// charging is a Call to a provider that keeps its charges among the orders, one for each key that it is sent.
func (s stack) charging(keyFor func(given string) string) step {
	return plain(func(ctx context.Context) (int, error) {
		return pgidem.Call(ctx, "charge", func(ctx context.Context, key string) (int, error) {
			if _, ok := ctx.Deadline(); !ok {
				return 0, errors.New("the Call has no deadline")
			}
			item := "'" + keyFor(key) + "'"
			return 0, s.exec(ctx, "INSERT INTO orders (item) SELECT "+item+" WHERE NOT EXISTS (SELECT FROM orders WHERE item = "+item+")")
		})
	})
}

func given(key string) string { return key }

func TestCheckDisturbsEachStepAndCall(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 6)
		behind := func(steps ...step) http.Handler { return s.wrap(idemhttp.Config{}, inOrder(steps...)) }
		reserve, confirm := inStep("reserve", s.onDB(insertOrder)), plain(s.onDB(insertOrder))

		s.passes("reserve, charge and confirm", behind(reserve, s.charging(given), confirm))
		s.passes("a call alone", behind(s.charging(given)))
		s.passes("a step alone", behind(reserve))
		s.fails("a step that writes through the pool", behind(inStep("reserve", s.onPool(insertOrder)), confirm), "a failed commit", "through the pool")
		s.fails("a call that makes up its key", behind(reserve, s.charging(func(string) string { return rand.Text() })), "a failed commit", "pass on the key")
	})
}

func TestStepsInsideATestsTransaction(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 1) // so anything that left the transaction would wait for ever
		tx := s.begin(t.Context())
		defer func() { _ = tx.rollback(t.Context()) }()
		ctx := tx.within(t.Context())
		testdb.Must(t, s.exec(ctx, insertOrder)) // a fixture

		reserve, charge := inStep("reserve", s.onTx(insertOrder)), s.charging(given)
		read, write, fail := plain(s.onDB(countOrders)), plain(s.onDB(insertOrder)), plain(s.onDB("SELECT 1/0"))
		for _, c := range []struct {
			name, key      string
			steps          []step
			status, orders int
		}{
			{"a failure at the end", "a", []step{read, reserve, read, charge, write, fail}, 503, 3},
			{"its retry", "a", []step{read, reserve, read, charge, write}, 204, 4},
			{"a replay", "a", []step{fail}, 204, 4},
			{"a write before a step", "b", []step{write, reserve}, 500, 4},
			{"a call last", "c", []step{reserve, charge}, 204, 6},
			{"no key", "", []step{reserve, charge, write}, 204, 9},
		} {
			r, w := post("acme", "tea")(c.key).WithContext(ctx), httptest.NewRecorder()
			if c.key == "" {
				r.Header.Del("Idempotency-Key")
			}
			s.wrap(idemhttp.Config{}, inOrder(c.steps...)).ServeHTTP(w, r)
			n, err := s.onDB(countOrders)(ctx)
			testdb.Must(t, err)
			testdb.Equal(t, c.name+": [status orders]", []int{w.Code, n}, []int{c.status, c.orders})
		}

		w := httptest.NewRecorder()
		inOrder(reserve, charge, inStep("undone", func(ctx context.Context) (int, error) {
			return 0, errors.Join(s.exec(ctx, insertOrder), errors.ErrUnsupported)
		})).ServeHTTP(w, post("acme", "tea")("k").WithContext(ctx))
		n, err := s.onDB(countOrders)(ctx)
		testdb.Must(t, err)
		testdb.Equal(t, "orders with no middleware", n, 11)

		testdb.Must(t, tx.rollback(t.Context()))
		left, err := s.onPool(countOrders)(t.Context())
		testdb.Must(t, err)
		testdb.Equal(t, "orders left", left, 0)
	})
}
