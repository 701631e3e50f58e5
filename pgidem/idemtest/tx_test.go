package idemtest_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func TestATransactionOnAnotherPoolIsRefused(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	s := onSQL(t, connString, 1)
	var log testdb.Log
	idempotent, err := s.middleware(idemhttp.Config{Scope: tenant, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	testdb.Must(t, err)
	for status, owner := range map[int]stack{201: s, 500: onSQL(t, connString, 1)} {
		tx, w := owner.begin(t.Context()), httptest.NewRecorder()
		ctx := tx.within(t.Context())
		idempotent(creating(s.onDB(insertOrder))).ServeHTTP(w, post("acme", "tea")("k").WithContext(ctx))
		testdb.Equal(t, "status", w.Code, status)
		_, err := s.onDB(insertOrder)(ctx)
		testdb.Equal(t, "DB is refused", err != nil, status == 500)
		testdb.Must(t, tx.rollback(t.Context()))
	}
	testdb.Equal(t, "errors in the log", log.Count("would commit for real"), 1)
	testdb.Rows(t, testdb.Connect(t, connString), 0, 0)
}

func TestInsideATestsTransaction(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 1) // so anything that left the transaction would wait for ever
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		tx := s.begin(ctx)
		defer func() { _ = tx.rollback(t.Context()) }()
		ctx = tx.within(ctx)
		orders := 0
		send := func(handler http.Handler, key, body string, status, added int) string {
			t.Helper()
			w := httptest.NewRecorder()
			handler.ServeHTTP(w, post("acme", body)(key).WithContext(ctx))
			n, err := s.onDB(countOrders)(ctx)
			testdb.Must(t, err)
			testdb.Equal(t, "[status added]", []int{w.Code, n - orders}, []int{status, added})
			orders = n
			return w.Body.String()
		}

		send(creating(s.onDB(insertOrder)), "k", "tea", 201, 1)
		send(creating(s.onTx(insertOrder)), "k", "tea", 201, 1)
		for i, handler := range []http.Handler{
			s.orders(idemhttp.Config{}),
			s.wrap(idemhttp.Config{}, creating(s.onTx(insertOrder))),
			s.wrap(idemhttp.Config{}, s.orders(idemhttp.Config{})),
			s.byHand(commitThenAnswer),
		} {
			key := fmt.Sprint(i)
			first := send(handler, key, "tea", 201, 1)
			testdb.Equal(t, "replay", send(handler, key, "tea", 201, 0), first)
			send(handler, key, "coffee", 409, 0)
		}
		send(s.byRun(always(409)), "run", "tea", 200, 1)
		send(s.byRun(always(409)), "run", "tea", 200, 0)

		// A failure undoes its own request, and leaves the test's transaction usable.
		failing := creating(func(ctx context.Context) (int, error) {
			_, _ = s.onDB(insertOrder)(ctx)
			return s.onDB("SELECT 1/0")(ctx)
		})
		send(s.wrap(idemhttp.Config{}, failing), "failed", "tea", 500, 0)
		send(s.orders(idemhttp.Config{}), "failed", "tea", 201, 1)
		stored := s.wrap(idemhttp.Config{Fate: func(int) idemhttp.Fate { return idemhttp.RollBackAndStore }}, failing)
		send(stored, "stored", "tea", 500, 0)
		send(s.orders(idemhttp.Config{}), "stored", "tea", 500, 0)

		endpoint := s.endpoint(s.orders(idemhttp.Config{}))
		testdb.Says(t, idemtest.Check(ctx, endpoint), "needs real commits")
		endpoint.Request = func(key string) *http.Request { return post("acme", "tea")(key).WithContext(ctx) }
		testdb.Says(t, idemtest.Check(t.Context(), endpoint), "needs real commits")

		testdb.Must(t, tx.rollback(t.Context()))
		left, err := s.onPool("SELECT (SELECT count(*) FROM orders) + (SELECT count(*) FROM pgidem.keys)")(t.Context())
		testdb.Must(t, err)
		testdb.Equal(t, "rows left", left, 0)
		if _, err := s.onDB(insertOrder)(ctx); err == nil {
			t.Error("the context still writes after the rollback")
		}
	})
}

func TestHooksInsideATestsTransaction(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 1) // so a hook that left the transaction would wait for ever
		tx := s.begin(t.Context())
		defer func() { _ = tx.rollback(t.Context()) }()
		ctx := tx.within(t.Context())
		hook := plain(func(ctx context.Context) (int, error) {
			return 0, pgidem.AfterCommit(ctx, func(ctx context.Context) { testdb.Is(t, s.exec(ctx, insertOrder), nil) })
		})
		refuse := func(*http.Request, []byte) error { return pgidem.ErrMismatch }
		for _, c := range []struct {
			name, key string
			handler   http.Handler
			orders    int
		}{
			{"with no attempt", "a", inOrder(hook, refuse), 1},
			{"after a success", "b", s.wrap(idemhttp.Config{}, inOrder(hook)), 2},
			{"after a replay", "b", s.wrap(idemhttp.Config{}, inOrder(hook)), 2},
			{"after a refusal", "c", s.wrap(idemhttp.Config{}, inOrder(hook, refuse)), 2},
		} {
			c.handler.ServeHTTP(httptest.NewRecorder(), post("acme", "tea")(c.key).WithContext(ctx))
			n, err := s.onDB(countOrders)(ctx)
			testdb.Must(t, err)
			testdb.Equal(t, "orders "+c.name, n, c.orders)
		}

		testdb.Must(t, tx.rollback(t.Context()))
		left, err := s.onPool(countOrders)(t.Context())
		testdb.Must(t, err)
		testdb.Equal(t, "orders left", left, 0)
	})
}
