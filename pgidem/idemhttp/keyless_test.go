package idemhttp_test

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestSkipKeyless(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		fromQuery := func(r *http.Request) (string, error) { return r.URL.Query().Get("key"), nil }
		for _, key := range []func(*http.Request) (string, error){nil, fromQuery} {
			writer, sent := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", strings.NewReader("over the limit"))
			cfg := idemhttp.Config{SkipKeyless: true, Key: key, MaxRequestBytes: 3, Scope: func(*http.Request) (string, error) {
				t.Error("Scope was called")
				return "", nil
			}}
			s.wrap(cfg, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				testdb.Equal(t, "the writer and the request are the server's", w == http.ResponseWriter(writer) && r == sent, true)
				_, _ = io.Copy(w, r.Body)
			})).ServeHTTP(writer, sent)
			testdb.Equal(t, "body", writer.Body.String(), "over the limit")
		}
		testdb.Equal(t, "connections taken", s.pool.Stat().AcquireCount(), 0)

		mux := http.NewServeMux()
		mux.Handle("/orders", s.wrap(idemhttp.Config{SkipKeyless: true}, querying(s.onDB, insertOrder)))
		fromForm := func(r *http.Request) (string, error) { return r.FormValue("key"), nil }
		mux.Handle("/form", s.wrap(idemhttp.Config{SkipKeyless: true, Key: fromForm}, s.handler(func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(w, r.Body)
		})))
		s.listen(mux)

		testdb.Equal(t, "status", s.send(request{noKey: true}.with("X-Status", "500")).Status, 500)
		testdb.Rows(t, s.pool, 1, 0)
		s.refuses(request{noKey: true}.with("Idempotency-Key", ""), 400, idemhttp.CodeKeyInvalid)
		s.replays(request{}, s.send(request{}))
		testdb.Rows(t, s.pool, 2, 1)

		for _, body := range []string{"item=tea", "item=tea&key=k"} {
			r := request{path: "/form", body: body}.with("Content-Type", "application/x-www-form-urlencoded")
			testdb.Equal(t, "the body after Key has read it", s.fresh(r, 200).Body, body)
		}
		testdb.Rows(t, s.pool, 3, 2)
	})
}

func TestWithNoKeyAWriteStays(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		cfg := idemhttp.Config{Scope: func(*http.Request) (string, error) { return "", errors.New("Scope was asked") }}
		s.listen(s.wrap(cfg, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			testdb.Is(t, s.nestings["DB"](r.Context(), insertOrder), nil)
			testdb.Rows(t, s.pool, 1, 0)
			w.WriteHeader(http.StatusGatewayTimeout)
		})))
		testdb.Equal(t, "status", s.send(request{noKey: true}).Status, 504)
		testdb.Rows(t, s.pool, 1, 0)
		testdb.Equal(t, "log", s.log.String(), "")
	})
}

func TestWithNoKeyNoConnectionIsTaken(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		const handlers = 50
		var arrived sync.WaitGroup
		arrived.Add(handlers)
		s := newService(t, testdb.New(t, testdb.Conns(4)))
		s.listen(s.wrap(idemhttp.Config{}, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			arrived.Done()
			arrived.Wait()
		})))
		behaviour.Bounded(t, func() {
			behaviour.Together(handlers, func(int) { testdb.Equal(t, "status", s.send(request{noKey: true}).Status, 200) })
		})
		testdb.Equal(t, "connections taken", s.pool.Stat().AcquireCount(), 0)
	})
}

// endless is a body that counts what is read of it.
type endless struct{ read int }

func (e *endless) Read(p []byte) (int, error) {
	e.read += len(p)
	return len(p), nil
}

func TestWithNoKeyTheBodyIsNotReadAhead(t *testing.T) {
	t.Parallel()
	s, w, body := newService(t, testdb.New(t)), httptest.NewRecorder(), &endless{}
	r := httptest.NewRequest(http.MethodPost, "/", body)
	r.ContentLength = 300 << 20
	s.wrap(idemhttp.Config{}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 64<<10)); err != nil {
			http.Error(w, "the handler's own", http.StatusRequestEntityTooLarge)
		}
	})).ServeHTTP(w, r)
	testdb.Equal(t, "answer", w.Body.String(), "the handler's own\n")
	testdb.Equal(t, "bytes read", body.read, 64<<10+1)
}

func TestWithNoKeyAHandlerCanStreamAndHijack(t *testing.T) {
	t.Parallel()
	s, mux := newService(t, testdb.New(t)), http.NewServeMux()
	mux.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		testdb.Is(t, http.NewResponseController(w).EnableFullDuplex(), nil)
		for lines := bufio.NewScanner(r.Body); lines.Scan(); {
			fmt.Fprintln(w, lines.Text())
			w.(http.Flusher).Flush()
		}
	})
	mux.HandleFunc("/hijack", func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := w.(http.Hijacker).Hijack()
		if testdb.Is(t, err, nil); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n\r\nhijacked")
		}
	})
	s.listen(s.wrap(idemhttp.Config{}, mux))
	testdb.Equal(t, "body", s.send(request{path: "/hijack", noKey: true}).Body, "hijacked")

	from, to := io.Pipe()
	defer to.Close()
	r := s.build(request{path: "/echo", noKey: true, chunked: true})
	r.Body = from
	go fmt.Fprintln(to, "first")
	behaviour.Bounded(t, func() {
		response, err := s.server.Client().Do(r)
		testdb.Must(t, err)
		defer response.Body.Close()
		line, _ := bufio.NewReader(response.Body).ReadString('\n')
		testdb.Equal(t, "the line that came while the request was open", line, "first\n")
	})
	testdb.Equal(t, "log", s.log.String(), "")
}

func TestWithNoKeyTxBeginsTheTransaction(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		testdb.Exec(t, s.pool, "CREATE TABLE once (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
		hooks := make(chan struct{}, 10)
		s.listen(s.wrap(idemhttp.Config{}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			ctx, header, start := r.Context(), w.Header(), make([]byte, 2)
			header.Set("Location", "/1")
			_, _ = io.ReadFull(r.Body, start)
			testdb.Is(t, s.nestings["DB"](ctx, "SELECT 1 FROM orders FOR UPDATE"), nil)

			testdb.Is(t, execInTx(ctx, insertOrder+";"+r.Header.Get("X-SQL")), nil)
			_, err := s.onDB(ctx, insertOrder)
			testdb.Is(t, errors.Join(err, pgidem.AfterCommit(ctx, func(context.Context) { hooks <- struct{}{} })), nil)
			header.Set("X-Later", "1")
			if r.Header.Get("X-Panic") != "" {
				panic(http.ErrAbortHandler)
			}
			status, _ := strconv.Atoi(r.Header.Get("X-Status"))
			w.WriteHeader(cmp.Or(status, http.StatusCreated))
			_, _ = io.Copy(w, io.MultiReader(bytes.NewReader(start), r.Body))
			w.(http.Flusher).Flush()
		})))
		r := request{noKey: true, body: "green tea"}
		testdb.Equal(t, "status", s.send(r.with("X-Status", "500")).Status, 500)
		testdb.Is(t, s.send(r.with("X-Panic", "1")).Err, io.EOF)
		s.isProblem(s.send(r.with("X-SQL", "INSERT INTO once VALUES (1), (1)")), 500, idemhttp.CodeInternalError)
		testdb.Rows(t, s.pool, 0, 0)
		got := s.send(r)
		testdb.Equal(t, "answer", fmt.Sprint(got.Status, got.Header["Location"], got.Header["X-Later"], got.Body), "201 [/1] [1]green tea")
		testdb.Rows(t, s.pool, 2, 0)
		testdb.Equal(t, "hooks", len(hooks), 1)
		testdb.Eventually(t, "no connection is in use", func() bool { return s.pool.Stat().AcquiredConns() == 0 })
	})
}

func TestWithNoKeyASlowClientHoldsNoConnection(t *testing.T) {
	t.Parallel()
	s, w := serve(t, idemhttp.Config{}, nil), httptest.NewRecorder()
	from, to := io.Pipe()
	go func() {
		defer to.Close()
		_, _ = io.WriteString(to, "tea") // which returns once Tx is reading
		testdb.Equal(t, "connections taken", s.pool.Stat().AcquireCount(), 0)
	}()
	s.server.Config.Handler.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", from))
	testdb.Equal(t, "status", w.Code, 201)
	testdb.Rows(t, s.pool, 1, 0)
}

func TestWithNoKeyTxCanComeTooLate(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		for name, c := range map[string]struct {
			before         func(context.Context, *service, http.ResponseWriter)
			says           string
			status, orders int
		}{
			"a write": {func(ctx context.Context, s *service, _ http.ResponseWriter) {
				_, _ = s.onDB(ctx, insertOrder)
			}, "DB has sent a write", 500, 1},
			"a committed transaction": {func(ctx context.Context, s *service, _ http.ResponseWriter) {
				_ = s.nestings["DB"](ctx, insertOrder)
			}, "DB has sent a write", 500, 1},
			"an open transaction": {func(ctx context.Context, s *service, _ http.ResponseWriter) {
				_, rollBack := s.begin(ctx)
				s.Cleanup(rollBack)
			}, "DB has a transaction open", 500, 0},
			"a hook": {func(ctx context.Context, _ *service, _ http.ResponseWriter) {
				_ = pgidem.AfterCommit(ctx, func(context.Context) {})
			}, "AfterCommit has run", 500, 0},
			"an answer": {func(_ context.Context, _ *service, w http.ResponseWriter) {
				w.WriteHeader(http.StatusAccepted)
			}, "the answer has begun", 202, 0},
		} {
			s := newService(t, testdb.New(t))
			s.listen(s.wrap(idemhttp.Config{}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				ctx := context.WithoutCancel(r.Context())
				c.before(ctx, s, w)
				testdb.Says(t, idemhttp.SetFate(ctx, idemhttp.RollBack), c.says)
				testdb.Is(t, idemhttp.SetFate(ctx, idemhttp.CommitAndForget), nil)
				testdb.Says(t, execInTx(ctx, insertOrder), c.says)
				_, err := s.onDB(ctx, insertOrder)
				testdb.Says(t, err, "KeylessTx")
				fmt.Fprint(w, "the errors are swallowed")
			})))
			testdb.Equal(t, name, s.send(request{noKey: true}).Status, c.status)
			testdb.Rows(t, s.pool, c.orders, 0)
			s.logged("KeylessTx")
		}
	})
}

func TestWithNoKeyAHookWaitsForTheHandlersTransaction(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s, ran := newService(t, testdb.New(t)), make(chan string, 3)
		s.listen(s.wrap(idemhttp.Config{}, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			give := func(name string) {
				testdb.Is(t, pgidem.AfterCommit(r.Context(), func(context.Context) { ran <- name }), nil)
			}
			_, rollBack := s.begin(r.Context())
			give("rolled back")
			behaviour.Together(1, func(int) { give("of another goroutine") })
			rollBack()

			commit, _ := s.begin(r.Context())
			give("committed")
			testdb.Equal(t, "hooks before the commit", len(ran), 1)
			testdb.Is(t, commit(), nil)
		})))
		s.send(request{noKey: true})
		close(ran)
		testdb.Equal(t, "hooks", []string{<-ran, <-ran, <-ran}, []string{"of another goroutine", "committed", ""})
	})
}

func TestWithNoKeyADetachedWriteLeavesTxPossible(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		s.listen(s.wrap(idemhttp.Config{}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, err := s.onDB(pgidem.Detach(r.Context()), insertOrder)
			testdb.Is(t, errors.Join(err, idemhttp.SetFate(r.Context(), idemhttp.RollBack)), nil)
			querying(s.onDB, insertOrder)(w, r)
		})))
		testdb.Equal(t, "status", s.send(request{noKey: true}).Status, 201)
		testdb.Rows(t, s.pool, 1, 0)
	})
}

func TestKeylessTx(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		for _, cfg := range []idemhttp.Config{{KeylessTx: true}, {Options: []pgidem.Option{pgidem.WithIsolation(pgx.RepeatableRead)}}} {
			handler := s.wrap(cfg, querying(s.onDB, insertOrder))
			for _, handler := range []http.Handler{handler, s.wrap(idemhttp.Config{}, handler)} {
				testdb.Equal(t, "status", s.listen(handler).send(request{noKey: true}.with("X-Status", "504")).Status, 504)
			}
		}
		testdb.Rows(t, s.pool, 0, 0)
		_, err := s.middleware(s.config(idemhttp.Config{KeylessTx: true, SkipKeyless: true}))
		testdb.Says(t, err, "contradict")
	})
}
