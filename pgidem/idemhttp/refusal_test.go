package idemhttp_test

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestARefusalThatUndoesAWriteIsLogged(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		mux := http.NewServeMux()
		mux.Handle("POST /read", querying(s.onDB, "SELECT count(*) FROM orders"))
		mux.Handle("POST /write/{id}", querying(s.onDB, insertOrder))
		mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
			testdb.Is(t, s.nestings["DB"](r.Context(), insertOrder), nil)
			w.WriteHeader(http.StatusUnauthorized)
		})
		send := func(r request, status, lines int) {
			t.Helper()
			testdb.Equal(t, "status", s.send(r.with("X-Status", strconv.Itoa(status))).Status, status)
			testdb.Equal(t, "lines in the log", strings.Count(s.log.String(), "rolled back with its refusal"), lines)
		}

		s.listen(s.wrap(idemhttp.Config{Fate: func(int) idemhttp.Fate { return idemhttp.RollBack }}, mux))
		send(request{path: "/login"}, 401, 0)

		s.listen(s.wrap(idemhttp.Config{}, mux))
		send(request{path: "/read"}, 404, 0)
		send(request{path: "/write/1"}, 500, 0)
		send(request{path: "/write/1"}, 422, 1)
		send(request{path: "/write/2"}, 400, 1)
		send(request{path: "/login", noKey: true}, 401, 2)
		send(request{path: "/login"}, 401, 2)
		for _, text := range []string{"POST /write/{id}", "POST /login", "KeepRefusals", "SetFate", "CommitAndForget"} {
			s.logged(text)
		}
		testdb.Rows(t, s.pool, 0, 0)
	})
}

func TestAHandlerThatRetriesOnItsSnapshotGetsA503(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		testdb.Exec(t, s.pool, insertOrder)
		const update = "UPDATE orders SET item = 'coffee'"
		cfg := idemhttp.Config{Options: []pgidem.Option{pgidem.WithIsolation(pgx.RepeatableRead)}}
		s.listen(s.wrap(cfg, s.handler(func(w http.ResponseWriter, r *http.Request) {
			if s.runs.Load() == 1 {
				testdb.Exec(t, s.pool, update) // after the attempt's snapshot
			}
			err := s.nestings["DB"](r.Context(), update)
			for tries := 1; behaviour.SQLState(err) == "40001"; tries++ {
				if tries == 10 {
					t.Error("the handler spins")
					break
				}
				err = s.nestings["DB"](r.Context(), update)
			}
			w.WriteHeader(map[bool]int{true: http.StatusCreated, false: http.StatusInternalServerError}[err == nil])
		})))
		s.isProblem(s.send(request{}), 503, idemhttp.CodeUnavailable)
		s.fresh(request{}, 201)
		testdb.Rows(t, s.pool, 2, 1)
	})
}
