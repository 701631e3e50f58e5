package idemhttp_test

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestAWorkerFindsTheRowThatAHookHandsIt(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		const requests = 40
		s := newService(t, testdb.New(t, testdb.Conns(4)))
		var workers sync.WaitGroup
		s.listen(s.wrap(idemhttp.Config{}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			name := r.URL.Query().Get("name")
			testdb.Is(t, s.nestings["DB"](r.Context(), "INSERT INTO orders (item) VALUES ('"+name+"')"), nil)
			testdb.Is(t, pgidem.AfterCommit(r.Context(), func(ctx context.Context) {
				workers.Go(func() {
					_, err := s.onDB(ctx, "UPDATE orders SET item = 'done' WHERE item = '"+name+"' RETURNING id")
					testdb.Is(t, err, nil)
				})
			}), nil)
			w.WriteHeader(http.StatusCreated)
		})))
		behaviour.Together(requests, func(i int) {
			got := s.send(request{path: fmt.Sprint("/?name=", i), key: fmt.Sprint(i), noKey: i%2 == 0})
			testdb.Equal(t, "status", got.Status, 201)
		})
		workers.Wait()
		testdb.Equal(t, "orders done", testdb.Value[int](t, s.pool, "SELECT count(*) FROM orders WHERE item = 'done'"), requests)
	})
}

func TestAHookFillsNoCacheIfTheClientHangsUp(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		cache, served := make(chan struct{}, 3), make(chan struct{}, 3)
		ctx, hangUp := context.WithCancel(t.Context())
		s := serve(t, idemhttp.Config{Options: noGrace}, func(w http.ResponseWriter, r *http.Request) {
			testdb.Is(t, pgidem.AfterCommit(r.Context(), func(context.Context) { cache <- struct{}{} }), nil)
			testdb.Is(t, pgidem.AfterCommit(r.Context(), func(context.Context) { panic("out of tea") }), nil)
			if ctx.Err() == nil {
				hangUp()
				<-r.Context().Done()
				return
			}
			w.WriteHeader(http.StatusCreated)
		}, func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				next.ServeHTTP(w, r)
				served <- struct{}{}
			})
		})
		testdb.Is(t, s.do(s.build(request{}).WithContext(ctx)).Err, context.Canceled)
		<-served
		testdb.Eventually(t, "the key is free", func() bool { return testdb.Locks(t, s.pool) == 0 })
		testdb.Equal(t, "entries", len(cache), 0)

		first := s.fresh(request{}, 201)
		testdb.Equal(t, "entries once the client is answered", len(cache), 1)
		s.logged("out of tea")
		s.replays(request{}, first)
		testdb.Equal(t, "entries after a replay", len(cache), 1)
		testdb.Rows(t, s.pool, 1, 1)
	})
}

// A detached audit row that refers to a locked row would wait for its own attempt.
func TestAnAuditRowForALockedRow(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		testdb.Exec(t, s.pool, insertOrder+"; CREATE TABLE audit (id bigint REFERENCES orders)")
		const audit = "INSERT INTO audit VALUES (1)"
		s.listen(s.wrap(idemhttp.Config{Fate: idemhttp.KeepRefusals}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			ctx := r.Context()
			testdb.Is(t, s.nestings["DB"](ctx, "SELECT FROM orders FOR UPDATE"), nil)
			err := s.nestings["DB"](pgidem.Detach(ctx), "SET LOCAL lock_timeout = 1; "+audit)
			testdb.Equal(t, "SQLSTATE of the detached write", behaviour.SQLState(err), "55P03")
			testdb.Is(t, s.nestings["DB"](ctx, audit), nil)
			w.WriteHeader(http.StatusForbidden)
		})))
		testdb.Equal(t, "status", s.send(request{}).Status, 403)
		testdb.Equal(t, "audit rows", testdb.Value[int](t, s.pool, "SELECT count(*) FROM audit"), 1)
	})
}
