package idemhttp_test

import (
	"fmt"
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

func TestARefusalKeepsWhatDBWroteUnlessItAsksForARetry(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		s.listen(s.wrap(idemhttp.Config{}, querying(s.onDB, insertOrder)))
		orders := 0
		for status, kept := range map[int]int{400: 1, 401: 1, 403: 1, 404: 1, 422: 1, 429: 1, 408: 0, 409: 0, 425: 0, 499: 0, 500: 0, 504: 0} {
			for range 2 {
				testdb.Equal(t, "status", s.send(request{}.with("X-Status", strconv.Itoa(status))).Status, status)
				orders += kept
			}
			testdb.Rows(t, s.pool, orders, 0)
		}
		s.replays(request{}, s.send(request{}))
		testdb.Rows(t, s.pool, orders+1, 1)
		testdb.Equal(t, "log", s.log.String(), "")
	})
}

func TestARefusalOnTxRollsBack(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		mux := http.NewServeMux()
		mux.Handle("POST /tx", s.handler(nil))
		mux.Handle("POST /read", s.handler(querying(s.onDB, "SELECT count(*) FROM orders")))
		mux.Handle("POST /both/{id}", s.handler(querying(s.onDB, insertOrder)))
		s.listen(s.wrap(idemhttp.Config{}, mux))
		send := func(r request, status, lines int) {
			t.Helper()
			s.fresh(r.with("X-Status", strconv.Itoa(status)), status)
			testdb.Equal(t, "lines in the log", strings.Count(s.log.String(), "rolled back with its refusal"), lines)
		}
		send(request{path: "/tx"}, 403, 0)
		send(request{path: "/tx", noKey: true}, 403, 0)
		send(request{path: "/read"}, 404, 0)
		send(request{path: "/both/1"}, 500, 0)
		send(request{path: "/both/1"}, 422, 1)
		send(request{path: "/both/2", noKey: true}, 400, 1)
		for _, text := range []string{"POST /both/{id}", "KeepRefusals", "SetFate", "CommitAndForget"} {
			s.logged(text)
		}
		testdb.Rows(t, s.pool, 0, 0)
	})
}

func TestAnAnswerThatFollowsAConflictIsNotStored(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		for _, fate := range []idemhttp.Fate{idemhttp.RollBackAndStore, idemhttp.Commit} {
			cfg := idemhttp.Config{Fate: func(int) idemhttp.Fate { return fate }}
			s.listen(s.wrap(cfg, s.handler(func(w http.ResponseWriter, r *http.Request) {
				testdb.Says(t, s.nestings["DB"](r.Context(), "DO 'BEGIN RAISE "+r.Header.Get("X-Raise")+"; END'"), "SQLSTATE")
				w.WriteHeader(http.StatusConflict)
			})))
			r := request{key: testdb.Name()}
			for _, condition := range []string{"deadlock_detected", "serialization_failure"} {
				s.isProblem(s.fresh(r.with("X-Raise", condition), 503), 503, idemhttp.CodeUnavailable)
			}
			s.replays(r, s.fresh(r.with("X-Raise", "unique_violation"), 409))
		}
	})
}

func TestAHandlerThatFailsHalfwayThroughItsAnswer(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		s.listen(s.wrap(idemhttp.Config{}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.runs.Add(1)
			for range 2 {
				id, err := s.onDB(r.Context(), insertOrder)
				testdb.Is(t, err, nil)
				fmt.Fprintln(w, "imported", id)
			}
			if status, _ := strconv.Atoi(r.Header.Get("X-Status")); status != 0 {
				http.Error(w, "the third row is bad", status)
			}
		})))
		for _, status := range []string{"500", "422"} {
			s.isProblem(s.fresh(request{}.with("X-Status", status), 500), 500, idemhttp.CodeInternalError)
			s.logged("and then failed with " + status)
		}
		testdb.Rows(t, s.pool, 0, 0)
		s.replays(request{}, s.fresh(request{}, 200))
		testdb.Rows(t, s.pool, 2, 1)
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
