package idemhttp_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestDefaults(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, nil)
	r := request{path: "/orders?a=1&b=2&a=3", body: "tea"}
	finish := s.hold(r)
	s.refuses(r, 409, idemhttp.CodeKeyInFlight)
	first := finish()

	s.refuses(request{path: r.path, body: "tea "}, 409, idemhttp.CodeKeyReused)
	s.refuses(request{path: "/orders?a=3&b=2&a=1", body: "tea"}, 409, idemhttp.CodeKeyReused)
	s.refuses(request{body: "tea"}, 409, idemhttp.CodeKeyReused)
	s.replays(r, first)
	s.replays(request{path: "/orders?b=2&a=1&a=3", body: "tea", chunked: true}, first)
	testdb.Equal(t, "TTL", testdb.Value[time.Duration](t, s.pool, "SELECT expires_at - slack - created_at FROM pgidem.keys"), 24*time.Hour)

	for _, other := range []request{
		r.with("X-Tenant", "other"),
		{method: "PUT"},
		{method: "PATCH"},
		{method: "DELETE"},
		{path: "/a/b"},
		{path: "/a%2Fb"},
		{key: "K"},
	} {
		s.replays(other, s.fresh(other, 201))
	}
	testdb.Rows(t, s.pool, 8, 8)
}

func TestFateByStatus(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, nil)
	for _, status := range []int{400, 404, 500, 503} {
		s.fresh(request{}.with("X-Status", fmt.Sprint(status)), status)
		s.fresh(request{noKey: true}.with("X-Status", fmt.Sprint(status)), status)
	}
	testdb.Rows(t, s.pool, 0, 0)
	s.replays(request{}, s.fresh(request{}.with("X-Status", "300"), 300))
	s.fresh(request{noKey: true}, 201)
	s.fresh(request{noKey: true}, 201)
	testdb.Rows(t, s.pool, 3, 1)

	s = serve(t, idemhttp.Config{Fate: func(status int) idemhttp.Fate {
		return map[int]idemhttp.Fate{202: idemhttp.RollBack, 402: idemhttp.Commit}[status]
	}}, nil)
	s.fresh(request{}.with("X-Status", "202"), 202)
	s.isProblem(s.send(request{}), 500, idemhttp.CodeInternalError)
	s.logged("Config.Fate returned 0")
	s.replays(request{}, s.fresh(request{}.with("X-Status", "402"), 402))
	testdb.Rows(t, s.pool, 1, 1)
}

func TestKeys(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{RequireKey: true}, nil)
	acquired := s.pool.Stat().AcquireCount()
	s.refuses(request{noKey: true}, 400, idemhttp.CodeKeyMissing)
	s.refuses(request{noKey: true}.with("Idempotency-Key", ""), 400, idemhttp.CodeKeyInvalid)
	s.refuses(request{}.with("Idempotency-Key", "other"), 400, idemhttp.CodeKeyInvalid)
	for _, key := range []string{`""`, `"open`, `"a"b`, `"a\b"`, `"é"`, `"a", "b"`, strings.Repeat("k", 256), `"` + strings.Repeat("k", 256) + `"`} {
		s.refuses(request{key: key}, 400, idemhttp.CodeKeyInvalid)
	}
	for _, method := range []string{"OPTIONS", "GET", "HEAD"} {
		s.fresh(request{method: method, noKey: true}, 201)
		s.fresh(request{method: method, key: `"open`}, 201)
	}
	testdb.Equal(t, "connections acquired", s.pool.Stat().AcquireCount()-acquired, 0)

	for bare, quoted := range map[string]string{`a"b\ c`: `"a\"b\\ c"`, strings.Repeat("k", 255): `"` + strings.Repeat("k", 255) + `"`} {
		first := s.fresh(request{key: bare}, 201)
		s.replays(request{key: quoted}, first)
		s.replays(request{key: quoted}.with("Idempotency-Key", bare), first)
	}
	for _, key := range []string{strings.Repeat("é", 255), "\xff\xfe"} {
		s.replays(request{key: key}, s.fresh(request{key: key}, 201))
	}
}

func TestRenamedHeaderAndRetryAfter(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{KeyHeader: "x-request-id", RetryAfter: 2500 * time.Millisecond}, func(w http.ResponseWriter, r *http.Request) {
		key, ok := idemhttp.Key(r.Context())
		fmt.Fprint(w, key, ok)
	})
	r := request{noKey: true}.with("X-Request-Id", "r", "X-Tenant", "acme")
	finish := s.hold(r)
	testdb.Equal(t, "Retry-After", s.idle(r).Header.Get("Retry-After"), "3")
	testdb.Equal(t, "key", finish().Body, "{acme POST /orders r} true")
	testdb.Equal(t, "no key", s.fresh(request{}, 200).Body, "{  } false")
}

func TestFailingScope(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{Scope: func(r *http.Request) (string, error) {
		if r.Header.Get("X-Tenant") == "" {
			return "", errors.New("no session")
		}
		return tenant(r)
	}}, nil)
	for _, r := range []request{{}, request{}.with("X-Tenant", strings.Repeat("t", 256))} {
		s.refuses(r, 500, idemhttp.CodeInternalError)
	}
	s.logged("Config.Scope: no session")
	s.logged("longer than 255 bytes")
}

func TestInvalidConfig(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	_, err := idemhttp.Middleware(pool, idemhttp.Config{})
	testdb.Says(t, err, "no Config.Scope")
	_, err = idemhttp.Middleware(nil, idemhttp.Config{Scope: tenant})
	testdb.Says(t, err, "pool is nil")
	_, err = idemhttp.MiddlewareSQL(nil, idemhttp.Config{Scope: tenant})
	testdb.Says(t, err, "pool is nil")
	same := func(b []byte) ([]byte, error) { return b, nil }
	for want, cfg := range map[string]idemhttp.Config{
		"Methods":          {Methods: []string{"post"}},
		"KeyHeader":        {KeyHeader: "Idempotency Key"},
		"with Config.Key":  {KeyHeader: "X-Key", Key: tenant},
		"ReplayHeader":     {ReplayHeader: "a:b"},
		"SkipKeyless":      {SkipKeyless: true, RequireKey: true},
		"MaxRequestBytes":  {MaxRequestBytes: -1},
		"MaxResponseBytes": {MaxResponseBytes: 1 << 30},
		"RetryAfter":       {RetryAfter: -1},
		"LockOnlyTTL":      {LockOnlyTTL: time.Second},
		"WithTTL":          {Options: []pgidem.Option{pgidem.WithTTL(0)}},
		"WithCodec":        {Options: []pgidem.Option{pgidem.WithCodec(same, same)}},
	} {
		cfg.Scope = tenant
		_, err := idemhttp.Middleware(pool, cfg)
		testdb.Says(t, err, want)
	}
}

func TestDatabaseErrors(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, func(w http.ResponseWriter, r *http.Request) {
		_ = execInTx(r.Context(), r.Header.Get("X-SQL"))
		w.Header().Set("Location", "/orders/1")
		if r.Header.Get("X-Status") != "" {
			w.WriteHeader(http.StatusInternalServerError)
		}
		fmt.Fprint(w, "created")
	})
	testdb.Exec(t, s.pool, `CREATE TABLE once (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)`)
	const conflict = "DO 'BEGIN RAISE serialization_failure; END'"
	for _, r := range []request{{}, {noKey: true}} {
		s.isProblem(s.send(r.with("X-SQL", "SELECT 'secret'::int")), 500, idemhttp.CodeInternalError)
		s.isProblem(s.send(r.with("X-SQL", "INSERT INTO once VALUES (1), (1)")), 500, idemhttp.CodeInternalError)
		s.isProblem(s.send(r.with("X-SQL", conflict)), 503, idemhttp.CodeUnavailable)
		s.isProblem(s.send(r.with("X-SQL", conflict, "X-Status", "500")), 503, idemhttp.CodeUnavailable)
		s.isProblem(s.send(r.with("X-SQL", "SELECT pg_terminate_backend(pg_backend_pid())")), 503, idemhttp.CodeUnavailable)
	}
	testdb.Rows(t, s.pool, 0, 0)
	s.logged("SQLSTATE 22P02")
	if strings.Contains(s.log.String(), "secret") {
		t.Errorf("the log quotes the handler's input:\n%s", &s.log)
	}

	testdb.Exec(t, s.pool, "DROP SCHEMA pgidem CASCADE")
	s.refuses(request{}, 500, idemhttp.CodeInternalError)
	s.logged("migrations.Up")
}

func TestRoundTripsThenDatabaseAway(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		proxy, err := pgproxy.Start(testdb.URL(t))
		testdb.Must(t, err)
		t.Cleanup(proxy.Close)
		s := newService(t, testdb.Connect(t, proxy.URL, testdb.Conns(1), testdb.NoPing))
		s.listen(s.wrap(idemhttp.Config{}, s.handler(nil)))
		for _, r := range []request{{key: "warm"}, {noKey: true}} {
			s.fresh(r, 201)
		}
		for _, r := range []request{{}, {noKey: true}} {
			before := proxy.RoundTrips()
			s.fresh(r, 201)
			testdb.Equal(t, "round trips", proxy.RoundTrips()-before, 3)
		}

		proxy.Close()
		for range 2 {
			s.refuses(request{}, 503, idemhttp.CodeUnavailable)
		}
		s.isProblem(s.send(request{noKey: true}), 503, idemhttp.CodeUnavailable)
	})
}

func TestPanic(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "half")
		panic("boom")
	})
	if got := s.send(request{}); got.Err == nil {
		t.Errorf("got %+v, want a broken connection", got)
	}
	s.logged("boom")
	testdb.Rows(t, s.pool, 0, 0)
}

func TestClientHangsUp(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, nil)
	const keys = 100
	behaviour.Together(4, func(client int) {
		for i := client; i < keys; i += 4 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*50*time.Microsecond)
			s.do(s.build(request{key: fmt.Sprint(i)}).WithContext(ctx))
			cancel()
			testdb.Equal(t, "orders less keys", testdb.Value[int](t, s.pool,
				"SELECT (SELECT count(*) FROM orders) - (SELECT count(*) FROM pgidem.keys)"), 0)
		}
	})
	for i := range keys {
		testdb.Eventually(t, "the retry succeeds", func() bool { return s.send(request{key: fmt.Sprint(i)}).Status == 201 })
	}
	testdb.Rows(t, s.pool, keys, keys)
}

func TestAppliedTwice(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t, testdb.Conns(1)))
		mux := http.NewServeMux()
		mux.Handle("/orders", s.wrap(idemhttp.Config{RequireKey: true}, s.handler(nil)))
		mux.Handle("/inner", s.wrap(idemhttp.Config{KeyHeader: "X-Key"}, s.handler(nil)))
		mux.Handle("/pools", newService(t, testdb.New(t)).wrap(idemhttp.Config{}, s.handler(nil)))
		s.listen(s.wrap(idemhttp.Config{}, mux))

		s.replays(request{}, s.fresh(request{}, 201))
		s.refuses(request{noKey: true}, 400, idemhttp.CodeKeyMissing)
		inner := request{path: "/inner", noKey: true}.with("X-Key", "k")
		s.replays(inner, s.fresh(inner, 201))
		s.refuses(request{path: "/pools"}, 500, idemhttp.CodeInternalError)
		testdb.Rows(t, s.pool, 2, 2)
	})
}

// The helper and the middleware must give the same answers, and replay each other.
func TestHelperMatchesMiddleware(t *testing.T) {
	t.Parallel()
	s := newService(t, testdb.New(t))
	cfg := idemhttp.Config{MaxRequestBytes: 10, Options: []pgidem.Option{pgidem.WithIsolation(pgx.ReadCommitted)}}
	helper, err := idemhttp.NewHelper(s.config(cfg))
	testdb.Must(t, err)
	wrapped := s.wrap(cfg, s.handler(nil))
	s.listen(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Helper") == "" {
			wrapped.ServeHTTP(w, r)
			return
		}
		req, ok := helper.Read(w, r)
		if !ok {
			return
		}
		defer req.Close()
		var result pgidem.Result[idemhttp.Response]
		err := pgx.BeginFunc(r.Context(), s.pool, func(tx pgx.Tx) (err error) {
			result, err = pgidem.Do(r.Context(), tx, req.Key, req.Fingerprint, func(ctx context.Context, tx pgx.Tx) (idemhttp.Response, error) {
				s.runs.Add(1)
				_, err := tx.Exec(ctx, "INSERT INTO orders (item) VALUES ('tea')")
				if r.Header.Get("X-Status") != "" {
					return idemhttp.Response{Status: 422}, err
				}
				return idemhttp.Response{Header: http.Header{"Set-Cookie": {"a=b"}}, Body: []byte("by hand")}, err
			}, req.Options...)
			return err
		})
		req.Write(result, err)
	}))
	byHand := func(r request) request { return r.with("X-Helper", "1") }

	finish := s.hold(request{})
	testdb.Equal(t, "in flight", s.idle(byHand(request{})), s.idle(request{}))
	finish()
	for _, r := range []request{{}, {body: "other"}, {key: `"`}, {body: "far too long a body"}} {
		testdb.Equal(t, "answer", s.idle(byHand(r)), s.idle(r))
	}

	s.fresh(byHand(request{key: "2"}).with("X-Status", "422"), 422)
	first := s.fresh(byHand(request{key: "2"}), 200)
	testdb.Equal(t, "cookie", first.Header.Get("Set-Cookie"), "a=b")
	first.Header.Del("Set-Cookie")
	s.replays(request{key: "2"}, first)
	s.fresh(byHand(request{noKey: true}), 200)
	testdb.Rows(t, s.pool, 3, 2)
}
