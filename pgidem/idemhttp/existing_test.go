package idemhttp_test

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// These tests are of handlers that were written with no thought of the middleware.

// querying answers with the status in X-Status, or 201, if its query succeeds.
func querying(run query, sql string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		status, err := strconv.Atoi(r.Header.Get("X-Status"))
		if err != nil {
			status = http.StatusCreated
		}
		if _, err := run(r.Context(), sql); err != nil {
			status = http.StatusBadGateway
		}
		w.WriteHeader(status)
	}
}

func TestHandlersThatQueryThePoolAreNotStarved(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		connString, orders, keys := testdb.URL(t), 0, 0
		for _, c := range []struct {
			size, middlewares int
			noKey             bool
		}{{4, 1, false}, {4, 1, true}, {4, 5, false}, {2, 2, false}} {
			const requests = 20
			s := newService(t, testdb.Connect(t, connString, testdb.Conns(int32(c.size))))
			var arrived, running atomic.Int64
			cfg := idemhttp.Config{AcquireTimeout: time.Minute}
			// No handler asks for a second connection until the pool is as full as it gets.
			full := make(chan struct{})
			handler := s.handler(func(w http.ResponseWriter, r *http.Request) {
				running.Add(1)
				<-full
				ctx, cancel := context.WithTimeout(r.Context(), 20*time.Second)
				defer cancel()
				querying(s.onPool, "SELECT 1")(w, r.WithContext(ctx))
			})
			mux := http.NewServeMux()
			for i := range c.middlewares {
				mux.Handle(fmt.Sprint("/", i), s.wrap(cfg, handler))
			}
			s.listen(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				arrived.Add(1)
				mux.ServeHTTP(w, r)
			}))

			behaviour.Together(requests+1, func(i int) {
				if i == requests {
					defer close(full)
					testdb.Eventually(t, "all have arrived", func() bool {
						return arrived.Load() == requests && running.Load() >= int64(c.size-1)
					})
					return
				}
				got := s.send(request{path: fmt.Sprint("/", i%c.middlewares), key: fmt.Sprint(c, i), noKey: c.noKey})
				testdb.Equal(t, fmt.Sprint("status with ", c), got.Status, 201)
			})
			if orders += requests; !c.noKey {
				keys += requests
			}
			testdb.Rows(t, s.pool, orders, keys)
		}
	})
}

func TestASQLPoolOnAPgxPoolLeavesThatAConnection(t *testing.T) {
	t.Parallel()
	s := newService(t, testdb.New(t, testdb.Conns(3)))
	s.driver = sqlDriver(t, s.pool)
	s.listen(s.wrap(idemhttp.Config{AcquireTimeout: time.Minute}, s.handler(querying(scanning(s.pool.QueryRow), "SELECT 1"))))
	behaviour.Together(20, func(i int) { testdb.Equal(t, "status", s.send(request{key: fmt.Sprint(i)}).Status, 201) })
	testdb.Rows(t, s.pool, 20, 20)
}

func TestAdmission(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		connString := testdb.URL(t)
		for _, c := range []struct {
			size, admitted int
			whole          bool
		}{{4, 3, false}, {4, 4, true}, {2, 1, false}, {2, 2, true}, {1, 1, false}} {
			s := newService(t, testdb.Connect(t, connString, testdb.Conns(int32(c.size))))
			mux := http.NewServeMux()
			mux.Handle("/orders", s.wrap(idemhttp.Config{WholePool: c.whole}, s.handler(nil)))
			mux.Handle("/impatient", s.wrap(idemhttp.Config{WholePool: c.whole, AcquireTimeout: 20 * time.Millisecond}, s.handler(nil)))
			s.listen(mux)

			// The second round shows that requests which gave up have kept no place.
			for round := range 2 {
				var held []func() reply
				for i := range c.admitted {
					held = append(held, s.hold(request{key: fmt.Sprint(c, round, i)}))
				}
				for _, noKey := range []bool{false, true} {
					s.isProblem(s.send(request{path: "/impatient", noKey: noKey}), 503, idemhttp.CodeUnavailable)
				}
				// A queued request may be reading its key on the free connection, so the count in use varies.
				s.logged("no connection from the pool (")
				s.logged(fmt.Sprintf(" of %d in use)", c.size))
				for _, finish := range held {
					testdb.Equal(t, "status", finish().Status, 201)
				}
			}
		}
	})
}

func TestWritesThroughDBOrThePool(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		mux := http.NewServeMux()
		mux.Handle("POST /db", querying(s.onDB, insertOrder))
		mux.Handle("POST /pool/{id}", querying(s.onPool, insertOrder))
		mux.Handle("PUT /pool/{id}", querying(s.onPool, insertOrder))
		s.listen(s.wrap(idemhttp.Config{}, mux))
		send := func(r request, status, warnings int) {
			t.Helper()
			testdb.Equal(t, "status", s.send(r.with("X-Status", strconv.Itoa(status))).Status, status)
			testdb.Equal(t, "warnings", strings.Count(s.log.String(), "without using its transaction"), warnings)
		}

		send(request{path: "/db"}, 500, 0)
		send(request{path: "/db"}, 201, 0)
		send(request{path: "/db"}, 201, 0)
		send(request{path: "/nowhere"}, 404, 0)
		testdb.Rows(t, s.pool, 1, 1)

		send(request{path: "/pool/1"}, 500, 0)
		send(request{path: "/pool/1"}, 201, 1)
		testdb.Rows(t, s.pool, 3, 2) // the duplicate that the log warns of
		s.logged(`route="POST /pool/{id}"`)
		s.logged("NewDB")
		send(request{path: "/pool/2"}, 201, 1)
		send(request{method: "PUT", path: "/pool/2", noKey: true}, 201, 1)
		send(request{method: "PUT", path: "/pool/2"}, 201, 2)
	})
}

func TestAnImpatientClient(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		// giveUp hangs up on a request while its handler is at work, and lets the handler go
		// on once the server has noticed.
		giveUp := func(key string, grace time.Duration, respond http.HandlerFunc) {
			gone, served := make(chan struct{}), make(chan struct{})
			wrapped := s.wrap(idemhttp.Config{Options: []pgidem.Option{pgidem.WithGracePeriod(grace)}}, s.handler(respond))
			s.listen(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("X-Pause") != "" {
					context.AfterFunc(r.Context(), func() { close(gone) })
					defer close(served)
				}
				wrapped.ServeHTTP(w, r)
			}))
			ctx, hangUp := context.WithCancel(t.Context())
			go s.do(s.build(request{key: key}.with("X-Pause", "1")).WithContext(ctx))
			resume := <-s.paused
			hangUp()
			<-gone
			s.refuses(request{key: key}, 409, idemhttp.CodeKeyInFlight)
			close(resume)
			<-served
		}

		giveUp("no grace", 0, querying(s.onDB, "SELECT 1"))
		giveUp("past the bound", time.Millisecond, func(w http.ResponseWriter, r *http.Request) {
			<-r.Context().Done()
			w.WriteHeader(http.StatusGatewayTimeout)
		})
		testdb.Rows(t, s.pool, 0, 0)

		giveUp("k", time.Minute, querying(s.onDB, "SELECT 1"))
		got := s.idle(request{})
		testdb.Equal(t, "the retry", fmt.Sprint(got.Status, got.Header["Idempotent-Replayed"]), "201 [true]")
		testdb.Rows(t, s.pool, 1, 1)
	})
}

func TestIdleTimeout(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		mux := http.NewServeMux()
		mux.Handle("/orders", s.wrap(idemhttp.Config{}, s.handler(func(w http.ResponseWriter, r *http.Request) {
			ms, err := queryInTx(r.Context(), "SELECT setting::bigint FROM pg_settings WHERE name = 'idle_in_transaction_session_timeout'")
			fmt.Fprint(w, ms, err)
		})))
		frozen := idemhttp.Config{Operation: func(*http.Request) string { return "POST /orders" }, Options: []pgidem.Option{pgidem.WithIdleTimeout(50 * time.Millisecond)}}
		mux.Handle("/frozen", s.wrap(frozen, s.handler(func(w http.ResponseWriter, _ *http.Request) {
			testdb.Eventually(t, "Postgres ends the transaction", func() bool {
				return testdb.Value[bool](t, s.pool, "SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'")
			})
			w.WriteHeader(http.StatusCreated)
		})))
		s.listen(mux)

		for _, noKey := range []bool{false, true} {
			s.isProblem(s.send(request{path: "/frozen", noKey: noKey}), 503, idemhttp.CodeUnavailable)
			testdb.Eventually(t, "the backend has gone", func() bool { return testdb.Locks(t, s.pool) == 0 })
			testdb.Equal(t, "the default", s.fresh(request{noKey: noKey}, 200).Body, "60000 <nil>")
		}
		testdb.Rows(t, s.pool, 2, 1)
	})
}

func TestRoutesWithNoPatternAreLoggedApart(t *testing.T) {
	t.Parallel()
	s := newService(t, testdb.New(t))
	s.listen(s.wrap(idemhttp.Config{}, querying(s.onPool, insertOrder)))
	warnings := func(paths ...string) int {
		for _, path := range paths {
			testdb.Equal(t, "status", s.send(request{path: path, key: testdb.Name()}.with("X-Status", "201")).Status, 201)
		}
		return strings.Count(s.log.String(), "without using its transaction")
	}
	testdb.Equal(t, "warnings", warnings("/v1/posts", "/v1/posts/7/like", "/v1/posts/8e03978e/like", "/v2/posts", "/v1/posts"), 3)
	s.logged(`route="POST /v1/posts/*/like"`)
	var slugs []string
	for i := range 40 {
		slugs = append(slugs, "/"+strings.Repeat("a", i))
	}
	testdb.Equal(t, "warnings", warnings(slugs...), 32)
}
