package idemhttp_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestMain(m *testing.M) { testdb.Main(m) }

// service is a real server around the middleware, on a database of its own.
type service struct {
	*testing.T
	driver
	pool   *pgxpool.Pool
	server *httptest.Server
	runs   atomic.Int64
	log    syncBuffer
	// paused gets a channel from each handler that is told to pause. Closing that
	// lets the handler go on.
	paused chan chan struct{}
}

type syncBuffer struct {
	sync.Mutex
	bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.Write(p)
}

func (b *syncBuffer) String() string {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.String()
}

func tenant(r *http.Request) (string, error) { return cmp.Or(r.Header.Get("X-Tenant"), "acme"), nil }

func newService(t *testing.T, pool *pgxpool.Pool) *service {
	return &service{T: t, driver: newDriver(t, pool), pool: pool, paused: make(chan chan struct{})}
}

// serve starts a service whose handler inserts an order and then calls respond, or
// the usual one if that is nil. Each of outer goes around the middleware.
func serve(t *testing.T, cfg idemhttp.Config, respond http.HandlerFunc, outer ...func(http.Handler) http.Handler) *service {
	t.Helper()
	s := newService(t, testdb.New(t, testdb.Conns(4)))
	handler := s.wrap(cfg, s.handler(respond))
	for _, middleware := range outer {
		handler = middleware(handler)
	}
	return s.listen(handler)
}

func (s *service) config(cfg idemhttp.Config) idemhttp.Config {
	if cfg.Scope == nil {
		cfg.Scope = tenant
	}
	cfg.Logger = slog.New(slog.NewTextHandler(&s.log, nil))
	return cfg
}

func (s *service) wrap(cfg idemhttp.Config, next http.Handler) http.Handler {
	s.Helper()
	middleware, err := s.middleware(s.config(cfg))
	testdb.Must(s, err)
	return middleware(next)
}

func (s *service) listen(handler http.Handler) *service {
	s.server = httptest.NewUnstartedServer(handler)
	s.server.Config.ErrorLog = log.New(&s.log, "", 0)
	s.server.Start()
	s.server.Client().Transport.(*http.Transport).DisableCompression = true
	// Go's client would resend a keyed request whose idle connection fails.
	s.server.Client().Transport.(*http.Transport).DisableKeepAlives = true
	s.Cleanup(s.server.Close)
	return s
}

// handler obeys the headers X-Pause and X-Status, which no fingerprint covers.
func (s *service) handler(respond http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.runs.Add(1)
		var id int64
		if hasTx(r.Context()) {
			var err error
			if id, err = queryInTx(r.Context(), insertOrder); err != nil {
				http.Error(w, "no order", http.StatusInternalServerError)
				return
			}
		}
		if r.Header.Get("X-Pause") != "" {
			resume := make(chan struct{})
			s.paused <- resume
			select {
			case <-resume:
			case <-s.Context().Done():
			}
		}
		if respond != nil {
			respond(w, r)
			return
		}
		status, _ := strconv.Atoi(r.Header.Get("X-Status"))
		w.Header().Set("Location", fmt.Sprint("/orders/", id))
		w.WriteHeader(cmp.Or(status, http.StatusCreated))
		fmt.Fprint(w, "order ", id)
	})
}

// request is POST /orders with the key "k", unless its fields say otherwise.
type request struct {
	method, path, key, body string
	// header alternates names and values.
	header  []string
	noKey   bool
	chunked bool
}

func (r request) with(header ...string) request {
	r.header = append(header, r.header...)
	return r
}

type reply struct {
	Status          int
	Header, Trailer http.Header
	Body            string
	Err             error
}

func (s *service) build(r request) *http.Request {
	var body io.Reader = strings.NewReader(r.body)
	if r.chunked {
		body = io.MultiReader(body)
	}
	req, err := http.NewRequestWithContext(s.Context(), cmp.Or(r.method, http.MethodPost), s.server.URL+cmp.Or(r.path, "/orders"), body)
	testdb.Must(s, err)
	if !r.noKey {
		req.Header.Set("Idempotency-Key", cmp.Or(r.key, "k"))
	}
	for i := 0; i < len(r.header); i += 2 {
		req.Header.Add(r.header[i], r.header[i+1])
	}
	return req
}

func (s *service) do(req *http.Request) reply {
	response, err := s.server.Client().Do(req)
	if err != nil {
		return reply{Err: err}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	response.Header.Del("Date")
	return reply{response.StatusCode, response.Header, response.Trailer, string(body), err}
}

func (s *service) send(r request) reply { return s.do(s.build(r)) }

// fresh sends a request that must reach the handler and get the given status.
func (s *service) fresh(r request, status int) reply {
	s.Helper()
	before := s.runs.Load()
	got := s.send(r)
	if runs := s.runs.Load() - before; got.Err != nil || got.Status != status || runs != 1 || got.Header.Get("Idempotent-Replayed") != "" {
		s.Errorf("got %+v after %d runs, want a fresh %d\n%s", got, runs, status, &s.log)
	}
	return got
}

// idle sends a request that must not reach the handler.
func (s *service) idle(r request) reply {
	s.Helper()
	before := s.runs.Load()
	got := s.send(r)
	testdb.Equal(s, "handler runs", s.runs.Load()-before, 0)
	return got
}

func (s *service) replays(r request, first reply) {
	s.Helper()
	first.Header = first.Header.Clone()
	first.Header.Set("Idempotent-Replayed", "true")
	testdb.Equal(s, "replay", s.idle(r), first)
}

func (s *service) refuses(r request, status int, code idemhttp.Code) {
	s.Helper()
	s.isProblem(s.idle(r), status, code)
}

func (s *service) isProblem(got reply, status int, code idemhttp.Code) {
	s.Helper()
	var body struct {
		Type, Title, Detail string
		Status              int
		Code                idemhttp.Code
	}
	err := json.Unmarshal([]byte(got.Body), &body)
	retry := code == idemhttp.CodeKeyInFlight || code == idemhttp.CodeUnavailable
	if err != nil || got.Status != status || body.Status != status || body.Code != code || body.Detail == "" ||
		body.Title != http.StatusText(status) || got.Header.Get("Content-Type") != "application/problem+json" ||
		retry != (got.Header.Get("Retry-After") != "") || got.Header.Get("Location") != "" || strings.Contains(got.Body, "SQL") {
		s.Errorf("got %+v, want the problem %d %s", got, status, code)
	}
}

// hold sends a request and pauses its handler, until finish is called.
func (s *service) hold(r request) (finish func() reply) {
	done := make(chan reply, 1)
	go func() { done <- s.send(r.with("X-Pause", "1")) }()
	select {
	case resume := <-s.paused:
		return func() reply {
			close(resume)
			return <-done
		}
	case got := <-done:
		s.Fatalf("got %+v without a pause", got)
		return nil
	}
}

func (s *service) logged(text string) {
	s.Helper()
	if !strings.Contains(s.log.String(), text) {
		s.Errorf("the log lacks %q:\n%s", text, &s.log)
	}
}
