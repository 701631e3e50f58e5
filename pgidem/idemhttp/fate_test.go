package idemhttp_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestKeepRefusals(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		events := make(chan pgidem.Outcome, 100)
		observer := pgidem.WithObserver(func(_ context.Context, e pgidem.Event) { events <- e.Outcome })
		s.listen(s.wrap(idemhttp.Config{Fate: idemhttp.KeepRefusals, LockOnlyBytes: 10, Options: []pgidem.Option{observer}}, s.handler(nil)))

		for i, r := range []request{{body: "wrong"}, {body: "wrong"}, {body: "worse"}, {noKey: true}, {body: "in lock-only mode"}} {
			s.fresh(r.with("X-Status", "401"), 401)
			testdb.Rows(t, s.pool, i+1, 0)
		}
		testdb.Equal(t, "outcome", <-events, pgidem.OutcomeForgotten)
		s.fresh(request{}.with("X-Status", "500"), 500)
		testdb.Rows(t, s.pool, 5, 0)

		finish := s.hold(request{}.with("X-Status", "401"))
		s.refuses(request{}, 409, idemhttp.CodeKeyInFlight)
		testdb.Equal(t, "status", finish().Status, 401)

		right := request{body: "right"}
		s.replays(right, s.fresh(right, 201))
		testdb.Rows(t, s.pool, 7, 1)

		// A refusal under a key that has expired does not bring the old response back.
		testdb.Expire(t, s.pool)
		s.fresh(right.with("X-Status", "401"), 401)
		s.fresh(right, 201)
		testdb.Rows(t, s.pool, 9, 1)
		testdb.Equal(t, "locks", testdb.Locks(t, s.pool), 0)
		testdb.Equal(t, "warnings", strings.Count(s.log.String(), "level=WARN"), 0)
	})
}

func TestARefusalThatCannotCommitIsStillSent(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		testdb.Exec(t, s.pool, "CREATE TABLE users (name text UNIQUE); INSERT INTO users VALUES ('ann')")
		const again = "INSERT INTO users VALUES ('ann') RETURNING 1"
		fails := func(_ int64, err error) { testdb.Says(t, err, "duplicate key") }
		mux := http.NewServeMux()
		orders, warnings := 0, 0
		cases := []struct {
			path          string
			work          func(context.Context)
			kept, warning int
		}{
			{"/alone", func(ctx context.Context) { fails(s.onDB(ctx, again)) }, 0, 0},
			{"/nested", func(ctx context.Context) {
				testdb.Is(t, s.nestings["DB"](ctx, insertOrder), nil)
				fails(0, s.nestings["DB"](ctx, again))
			}, 2, 0},
			{"/after-a-write", func(ctx context.Context) {
				testdb.Is(t, s.nestings["DB"](ctx, insertOrder), nil)
				fails(s.onDB(ctx, again))
			}, 0, 1},
			{"/tx", func(ctx context.Context) { fails(queryInTx(ctx, again)) }, 0, 0},
			{"/rollback", func(ctx context.Context) { testdb.Is(t, execInTx(ctx, insertOrder), nil); rollBackTx(ctx) }, 0, 0},
		}
		for _, c := range cases {
			mux.HandleFunc(c.path, func(w http.ResponseWriter, r *http.Request) {
				s.runs.Add(1)
				c.work(r.Context())
				http.Error(w, "the name is taken", http.StatusConflict)
			})
		}
		s.listen(s.wrap(idemhttp.Config{Fate: idemhttp.KeepRefusals, KeylessTx: true}, mux))
		for _, c := range cases {
			for _, noKey := range []bool{false, true} {
				testdb.Equal(t, c.path, s.fresh(request{path: c.path, noKey: noKey}, 409).Body, "the name is taken\n")
			}
			orders, warnings = orders+c.kept, warnings+c.warning
			testdb.Rows(t, s.pool, orders, 0)
			testdb.Equal(t, "warnings after "+c.path, strings.Count(s.log.String(), "cannot commit"), warnings)
		}
	})
}

func TestAFailedAttemptIsNotHiddenByTheHandlersAnswer(t *testing.T) {
	if onSQL(t) {
		t.Skip("its handler is written for pgx")
	}
	t.Parallel()
	s := newService(t, testdb.New(t))
	db := pgidem.NewDB(s.pool)
	// The handler writes an audit row beside its transaction, rolls that back, and answers.
	audited := func(options pgx.TxOptions, status int) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			_ = pgx.BeginTxFunc(r.Context(), db, options, func(pgx.Tx) error {
				_, _ = db.Exec(r.Context(), insertOrder)
				return errors.ErrUnsupported
			})
			w.WriteHeader(status)
		}
	}
	mux := http.NewServeMux()
	mux.Handle("/denied", audited(pgx.TxOptions{}, http.StatusForbidden))
	mux.HandleFunc("/failed", func(w http.ResponseWriter, r *http.Request) {
		audited(pgx.TxOptions{AccessMode: pgx.TxAccessMode(r.FormValue("mode"))}, http.StatusBadGateway)(w, r)
	})
	s.listen(s.wrap(idemhttp.Config{}, mux))

	s.isProblem(s.send(request{path: "/denied"}), 500, idemhttp.CodeInternalError)
	s.logged("also undid a write")
	testdb.Equal(t, "its own 5xx", s.send(request{path: "/failed"}).Status, http.StatusBadGateway)
	testdb.Equal(t, "another cause, which no retry gets past", s.send(request{path: "/failed?mode=read+only"}).Status, http.StatusBadGateway)
	s.logged("has failed or is read-only")
	testdb.Rows(t, s.pool, 0, 0)
}

func TestARefusalThatLosesAConflict(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		testdb.Exec(t, s.pool, "CREATE TABLE failures AS SELECT 0 AS n; "+insertOrder)
		const count = "UPDATE failures SET n = n + 1 RETURNING n"
		mux := http.NewServeMux()
		mux.HandleFunc("/login/{how}", func(w http.ResponseWriter, r *http.Request) {
			if s.runs.Add(1)%2 == 1 {
				testdb.Exec(t, s.pool, count) // another wrong password, after the snapshot
			}
			if r.PathValue("how") == "nested" {
				_ = s.nestings["DB"](r.Context(), count)
			} else {
				_, _ = s.onDB(r.Context(), count)
			}
			w.WriteHeader(http.StatusUnauthorized)
		})
		mux.HandleFunc("/nowait", func(w http.ResponseWriter, r *http.Request) {
			s.runs.Add(1)
			_, _ = s.onDB(r.Context(), "SELECT 1")
			_, _ = s.onDB(r.Context(), "SELECT id FROM orders FOR UPDATE NOWAIT")
			w.WriteHeader(http.StatusLocked)
		})
		s.listen(s.wrap(idemhttp.Config{Fate: idemhttp.KeepRefusals, Options: []pgidem.Option{pgidem.WithIsolation(pgx.RepeatableRead)}}, mux))
		for _, path := range []string{"/login/alone", "/login/nested"} {
			testdb.Equal(t, "status of a guess that was not counted", s.send(request{path: path}).Status, 503)
			s.fresh(request{path: path}, 401)
		}
		testdb.Equal(t, "failures", testdb.Value[int](t, s.pool, "SELECT n FROM failures"), 4)

		// A row that is busy is what this refusal is about.
		testdb.Must(t, pgx.BeginFunc(t.Context(), s.pool, func(tx pgx.Tx) error {
			testdb.Exec(t, tx, "SELECT FROM orders FOR UPDATE")
			s.fresh(request{path: "/nowait"}, 423)
			return nil
		}))
	})
}

func TestAGracePeriodKeepsARefusal(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		ctx, hangUp := context.WithCancel(t.Context())
		cfg := idemhttp.Config{KeylessTx: true, Fate: idemhttp.KeepRefusals, Options: []pgidem.Option{pgidem.WithGracePeriod(time.Minute)}}
		s.wrap(cfg, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			hangUp()
			if tx := idemhttp.Tx(r.Context()); tx != nil {
				tx.Conn() // after which only Postgres knows whether the transaction can commit
			}
			testdb.Is(t, execInTx(r.Context(), insertOrder), nil)
			w.WriteHeader(http.StatusUnauthorized)
		})).ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil))
		testdb.Rows(t, s.pool, 1, 0)
	})
}

func TestARefusalWhoseClaimCannotBeDeletedLeavesTheKeyFree(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		testdb.Exec(t, s.pool, `CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
			CREATE TRIGGER skip BEFORE DELETE ON pgidem.keys FOR EACH ROW EXECUTE FUNCTION skip()`)
		s.listen(s.wrap(idemhttp.Config{Fate: idemhttp.KeepRefusals}, s.handler(nil)))
		testdb.Equal(t, "status", s.send(request{}.with("X-Status", "401")).Status, 500)
		s.fresh(request{}, 201)
		testdb.Rows(t, s.pool, 1, 1)
	})
}

func TestAnOuterMiddlewareKeepsWhatAnInnerOneKeptOfARefusal(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		inner := idemhttp.Config{Fate: idemhttp.KeepRefusals, Key: func(*http.Request) (string, error) { return "own", nil }}
		s.listen(s.wrap(idemhttp.Config{}, s.wrap(inner, s.handler(nil))))
		for i, r := range []request{{}, {noKey: true}} {
			s.fresh(r.with("X-Status", "401"), 401)
			testdb.Rows(t, s.pool, i+1, 0)
		}
	})
}

func TestSetFate(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		late, hooks := make(chan context.Context, 100), make(chan struct{}, 100)
		handler := s.handler(func(w http.ResponseWriter, r *http.Request) {
			ctx := r.Context()
			status, _ := strconv.Atoi(r.Header.Get("X-Status"))
			fate, _ := strconv.Atoi(r.Header.Get("X-Fate"))
			late <- context.WithoutCancel(ctx)
			w.WriteHeader(status)
			fmt.Fprint(w, errors.Join(
				pgidem.AfterCommit(ctx, func(context.Context) { hooks <- struct{}{} }),
				idemhttp.SetFate(ctx, idemhttp.RollBack), idemhttp.SetFate(ctx, idemhttp.Fate(fate))))
		})
		mux := http.NewServeMux()
		mux.Handle("/default", s.wrap(idemhttp.Config{SkipKeyless: true}, handler))
		mux.Handle("/keep", s.wrap(idemhttp.Config{Fate: idemhttp.KeepRefusals}, handler))
		mux.Handle("/own", s.wrap(idemhttp.Config{Fate: func(int) idemhttp.Fate { return idemhttp.Commit }}, handler))
		s.listen(mux)

		orders, keys := 0, 0
		for _, path := range []string{"/default", "/keep", "/own"} {
			for _, status := range []int{200, 402, 500} {
				for fate := idemhttp.Commit; fate <= idemhttp.CommitAndForget; fate++ {
					r := request{path: path, key: fmt.Sprint(status, fate)}.with("X-Status", fmt.Sprint(status), "X-Fate", fmt.Sprint(fate))
					first := s.fresh(r, status)
					testdb.Equal(t, "errors", first.Body, "<nil>")
					testdb.Says(t, idemhttp.SetFate(<-late, fate), "the handler has returned")
					if fate == idemhttp.Commit || fate == idemhttp.CommitAndForget {
						orders++
					}
					if fate == idemhttp.Commit || fate == idemhttp.RollBackAndStore {
						keys++
						s.replays(r, first)
					}
					testdb.Rows(t, s.pool, orders, keys)
					testdb.Equal(t, "hooks that have run", len(hooks), orders)
				}
			}
		}
		testdb.Equal(t, "a chosen rollback is logged", strings.Contains(s.log.String(), "rolled back with its refusal"), false)

		for want, r := range map[string]request{
			"9 is no Fate":              request{path: "/default"}.with("X-Fate", "9"),
			"has a transaction around":  request{path: "/default", noKey: true}.with("X-Fate", "1"),
			"no middleware or intercep": request{path: "/keep", method: "GET"}.with("X-Fate", "1"),
		} {
			testdb.Says(t, errors.New(s.fresh(r.with("X-Status", "200"), 200).Body), want)
		}
		testdb.Rows(t, s.pool, orders, keys)
	})
}

func TestAHelperKeepsRefusals(t *testing.T) {
	t.Parallel()
	s := newService(t, testdb.New(t))
	helper, err := idemhttp.NewHelper(s.config(idemhttp.Config{Fate: idemhttp.KeepRefusals, SkipKeyless: true}))
	testdb.Must(t, err)
	s.listen(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		req, ok := helper.Read(w, r)
		if !ok {
			return
		}
		defer req.Close()
		var result pgidem.Result[idemhttp.Response]
		err := pgx.BeginFunc(r.Context(), s.pool, func(tx pgx.Tx) (err error) {
			result, err = pgidem.Do(r.Context(), tx, req.Key, req.Fingerprint, func(ctx context.Context, tx pgx.Tx) (idemhttp.Response, error) {
				s.runs.Add(1)
				testdb.Says(t, idemhttp.SetFate(ctx, idemhttp.RollBack), "no middleware")
				_, _ = tx.Exec(ctx, insertOrder)
				_, _ = tx.Exec(ctx, r.Header.Get("X-SQL"))
				status, err := strconv.Atoi(r.Header.Get("X-Status"))
				return idemhttp.Response{Status: status}, err
			}, req.Options...)
			return err
		})
		req.Write(result, err)
	}))
	s.fresh(request{}.with("X-Status", "401"), 401)
	s.fresh(request{noKey: true}.with("X-Status", "401"), 401)
	s.fresh(request{}.with("X-Status", "409", "X-SQL", "SELECT 1/0"), 409)
	s.fresh(request{path: "/other"}.with("X-Status", "409", "X-SQL", "SELECT 1/0"), 409)
	testdb.Rows(t, s.pool, 2, 0)
	testdb.Equal(t, "warnings", strings.Count(s.log.String(), "cannot commit"), 2)
	s.replays(request{}, s.fresh(request{}.with("X-Status", "201"), 201))
	testdb.Rows(t, s.pool, 3, 1)
}
