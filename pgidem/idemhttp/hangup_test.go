package idemhttp_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

var noGrace = []pgidem.Option{pgidem.WithGracePeriod(0)}

func keyed(ctx context.Context, key string) *http.Request {
	r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/orders", nil)
	r.Header.Set("Idempotency-Key", key)
	return r
}

func answerOf(handler http.Handler, r *http.Request) string {
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, r)
	return fmt.Sprint(w.Code, w.Header()["Idempotent-Replayed"])
}

func TestAHandlerGoesOnWithoutItsClient(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		ctx, hangUp := context.WithCancel(t.Context())
		var handler http.Handler
		handler = s.wrap(idemhttp.Config{}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.runs.Add(1)
			hangUp()
			for range 4 {
				testdb.Equal(t, "a try meanwhile", answerOf(handler, keyed(t.Context(), "k")), "409 []")
			}
			querying(s.onDB, insertOrder)(w, r)
		}))
		answerOf(handler, keyed(ctx, "k"))
		testdb.Equal(t, "a later try", answerOf(handler, keyed(t.Context(), "k")), "201 [true]")
		testdb.Equal(t, "runs", s.runs.Load(), 1)
		testdb.Rows(t, s.pool, 1, 1)
	})
}

func TestAHelpersFnGoesOnWithoutItsClient(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	helper, err := idemhttp.NewHelper(idemhttp.Config{Scope: idemhttp.SingleTenant})
	testdb.Must(t, err)
	ctx, hangUp := context.WithCancel(t.Context())
	req, _ := helper.Read(httptest.NewRecorder(), keyed(ctx, "k"))
	defer req.Close()
	_, err = pgidem.Run(ctx, pool, req.Key, req.Fingerprint, func(ctx context.Context, tx pgx.Tx) (idemhttp.Response, error) {
		hangUp()
		_, err := tx.Exec(ctx, insertOrder)
		return idemhttp.Response{}, err
	}, req.Options...)
	testdb.Must(t, err)
	testdb.Rows(t, pool, 1, 1)
}

func TestADeadlineHoldsUnlessAGracePeriodIsGiven(t *testing.T) {
	t.Parallel()
	s := newService(t, testdb.New(t))
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	defer cancel()
	deadline, _ := ctx.Deadline()
	for want, options := range map[time.Time][]pgidem.Option{deadline: nil, {}: {pgidem.WithGracePeriod(time.Second)}} {
		var got time.Time
		handler := s.wrap(idemhttp.Config{Options: options}, s.handler(func(w http.ResponseWriter, r *http.Request) {
			got, _ = r.Context().Deadline()
			w.WriteHeader(http.StatusCreated)
		}))
		testdb.Equal(t, "answer", answerOf(handler, keyed(ctx, testdb.Name())), "201 []")
		testdb.Equal(t, "the handler's deadline", got, want)
	}
}

func TestOnceAHandlersContextHasEndedOnlyASuccessIsKept(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		answer := func(status int) string {
			ctx, hangUp := context.WithCancel(t.Context())
			defer hangUp()
			return answerOf(s.wrap(idemhttp.Config{ImplicitOK: true, Options: noGrace}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				testdb.Is(t, s.nestings["DB"](r.Context(), insertOrder), nil)
				if hangUp(); status != 0 {
					w.WriteHeader(status)
				}
			})), keyed(ctx, strconv.Itoa(status)))
		}
		testdb.Equal(t, "answers", []string{answer(0), answer(403), answer(499)}, []string{"503 []", "503 []", "499 []"})
		testdb.Rows(t, s.pool, 0, 0)
		testdb.Equal(t, "answers", []string{answer(201), answer(201)}, []string{"201 []", "201 [true]"})
		testdb.Rows(t, s.pool, 1, 1)
	})
}

func TestAHangUpDuringTheCommitLosesNoHook(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		testdb.Exec(t, s.pool, `CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
			CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON orders DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stall()`)
		hooks := 0
		work := func(ctx context.Context) error {
			return errors.Join(execInTx(ctx, insertOrder), pgidem.AfterCommit(ctx, func(context.Context) { hooks++ }))
		}
		handler := s.wrap(idemhttp.Config{Options: noGrace}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			testdb.Is(t, work(r.Context()), nil)
			w.WriteHeader(http.StatusCreated)
		}))
		for name, call := range map[string]func(context.Context){
			"a key": func(ctx context.Context) { answerOf(handler, keyed(ctx, "k")) },
			"no key": func(ctx context.Context) {
				answerOf(handler, httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil))
			},
			"Run": func(ctx context.Context) {
				_, _ = pgidem.Run(ctx, s.pool, pgidem.Key{Value: "run"}, nil, func(ctx context.Context, tx pgx.Tx) (int, error) {
					_, err := tx.Exec(ctx, insertOrder)
					return 0, errors.Join(err, pgidem.AfterCommit(ctx, func(context.Context) { hooks++ }))
				})
			},
		} {
			blocker, err := s.pool.Begin(t.Context())
			testdb.Must(t, err)
			testdb.Exec(t, blocker, "SELECT pg_advisory_xact_lock(1)")
			ctx, hangUp := context.WithCancel(t.Context())
			done := make(chan struct{})
			hooks = 0
			go func() { defer close(done); call(ctx) }()
			testdb.AwaitBlocked(t, s.pool)
			hangUp()
			testdb.Must(t, blocker.Rollback(t.Context()))
			<-done
			testdb.Equal(t, name+": hooks", hooks, 1)
		}
		testdb.Rows(t, s.pool, 3, 2)
	})
}
