package idemhttp_test

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func fateOf(fate idemhttp.Fate) func(int) idemhttp.Fate {
	return func(status int) idemhttp.Fate {
		if status == http.StatusCreated {
			return idemhttp.Commit
		}
		return fate
	}
}

func TestARoutersRedirectIsNotStored(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		mux := http.NewServeMux()
		mux.Handle("POST /orders/", s.handler(nil))
		mux.Handle("POST /old", http.RedirectHandler("/orders/", http.StatusPermanentRedirect))
		mux.Handle("POST /other", http.RedirectHandler("/orders/", http.StatusSeeOther))
		listen := func(cfg idemhttp.Config) {
			cfg.Operation = func(*http.Request) string { return "" }
			s.listen(s.wrap(cfg, mux))
			s.server.Client().CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
		}

		for name, cfg := range map[string]idemhttp.Config{
			"default": {}, "commit": {Fate: fateOf(idemhttp.Commit)}, "store": {Fate: fateOf(idemhttp.RollBackAndStore)}, "lock-only": {LockOnlyBytes: 1},
		} {
			listen(cfg)
			for path, status := range map[string]int{"/orders": 307, "/old": 308} {
				r := request{key: name + path, path: path, body: "tea"}
				got := s.idle(r)
				testdb.Equal(t, r.key, got.Status, status)
				r.path = got.Header.Get("Location")
				s.fresh(r, 201)
			}
		}
		testdb.Rows(t, s.pool, 8, 8)

		// A handler that has done work redirects to its result, as does a 303.
		listen(idemhttp.Config{})
		for _, status := range []int{307, 308} {
			r := request{key: fmt.Sprint(status), path: "/orders/"}.with("X-Status", strconv.Itoa(status))
			s.replays(r, s.fresh(r, status))
		}
		s.replays(request{path: "/other"}, s.idle(request{path: "/other"}))
		testdb.Rows(t, s.pool, 10, 11)
	})
}

func TestANestedLockTimeoutIsNotStored(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		var s *service
		s = serve(t, idemhttp.Config{Fate: fateOf(idemhttp.RollBackAndStore)}, func(w http.ResponseWriter, r *http.Request) {
			if s.nestings[r.Header.Get("X-Nesting")](r.Context(), r.Header.Get("X-SQL")) != nil {
				w.WriteHeader(http.StatusInternalServerError)
				return
			}
			w.WriteHeader(http.StatusCreated)
		})
		testdb.Exec(t, s.pool, "CREATE TABLE stock ()")
		for name := range s.nestings {
			holder, err := s.pool.Begin(t.Context())
			testdb.Must(t, err)
			testdb.Exec(t, holder, "LOCK stock")
			r := request{key: name}.with("X-Nesting", name, "X-SQL", "SET LOCAL lock_timeout = 1; LOCK stock")
			s.isProblem(s.send(r), 503, idemhttp.CodeUnavailable)
			testdb.Must(t, holder.Rollback(t.Context()))
			s.fresh(r, 201)

			// A failure that a retry would only repeat is stored.
			r = request{key: name + " bug"}.with("X-Nesting", name, "X-SQL", "SELECT 1/0")
			s.replays(r, s.fresh(r, 500))
		}
		testdb.Rows(t, s.pool, len(s.nestings), 2*len(s.nestings))
	})
}

func recovering(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			if recover() != nil {
				w.WriteHeader(http.StatusInternalServerError)
			}
		}()
		next.ServeHTTP(w, r)
	})
}

func TestLockOnlyHoldsTheKeyAfterA500(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := serve(t, idemhttp.Config{LockOnlyBytes: 3, MaxResponseBytes: 5}, func(w http.ResponseWriter, r *http.Request) {
			if sql := r.Header.Get("X-SQL"); sql != "" {
				_ = execInTx(r.Context(), sql)
			}
			switch r.Header.Get("X-Do") {
			case "panic":
				panic("boom")
			case "nothing":
			case "overflow":
				fmt.Fprint(w, "far too long")
			case "roll back":
				rollBackTx(r.Context())
				fallthrough
			default:
				w.WriteHeader(http.StatusCreated)
			}
		}, recovering)

		held := [][]string{
			{"X-Do", "panic"},
			{"X-Do", "panic", "X-SQL", "SELECT 1/0"},
			{"X-Do", "nothing"},
			{"X-Do", "overflow"},
			{"X-Do", "roll back"},
			{"X-SQL", "SELECT 1/0"},
		}
		for _, header := range held {
			r := request{key: fmt.Sprint(header), body: "large"}
			s.fresh(r.with(header...), 500)
			s.refuses(r, 409, idemhttp.CodeKeyInFlight)
		}
		testdb.Rows(t, s.pool, 0, len(held))

		// A 503 tells the client to retry, so that must work.
		for _, sql := range []string{"DO 'BEGIN RAISE serialization_failure; END'", "SELECT pg_terminate_backend(pg_backend_pid())"} {
			r := request{key: sql, body: "large"}
			s.isProblem(s.send(r.with("X-SQL", sql)), 503, idemhttp.CodeUnavailable)
			testdb.Eventually(t, "the backend has gone", func() bool { return testdb.Locks(t, s.pool) == 0 })
			s.fresh(r, 201)
		}
		s.fresh(request{}.with("X-Do", "panic"), 500) // not lock-only
		s.fresh(request{}, 201)
		testdb.Rows(t, s.pool, 3, len(held)+3)
	})
}
