package idemhttp_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

const formType = "application/x-www-form-urlencoded"

func TestImplicitOK(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{ImplicitOK: true}, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Order", "1")
		switch r.URL.Path {
		case "/hijack":
			_, _, _ = http.NewResponseController(w).Hijack()
		case "/refuse":
			w.WriteHeader(http.StatusForbidden)
		case "/rpc":
			w.Header().Set("Grpc-Status", "5")
		}
	})
	first := s.fresh(request{}, 200)
	testdb.Equal(t, "header", first.Header.Get("X-Order"), "1")
	s.replays(request{}, first)
	s.fresh(request{noKey: true}, 200)
	s.fresh(request{path: "/refuse"}, 403)
	s.fresh(request{path: "/rpc"}, 200)
	s.isProblem(s.send(request{path: "/hijack"}), 500, idemhttp.CodeInternalError)

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	w := httptest.NewRecorder()
	s.wrap(idemhttp.Config{ImplicitOK: true, Options: noGrace}, s.handler(func(http.ResponseWriter, *http.Request) { cancel() })).
		ServeHTTP(w, s.build(request{key: "gave up"}).WithContext(ctx))
	testdb.Equal(t, "after giving up", w.Code, 503)
	testdb.Rows(t, s.pool, 2, 1)
}

func keyInJSON(r *http.Request) (string, error) {
	var body struct{ ID string }
	err := json.NewDecoder(r.Body).Decode(&body)
	return body.ID, err
}

func TestKeyFromTheBody(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := serve(t, idemhttp.Config{
		Key: keyInJSON, MaxKeyBytes: 8, MaxMemoryBytes: 4, TempDir: dir, LockOnlyBytes: 50_000, MaxRequestBytes: 100_000,
	}, echoDigest)
	padded := func(id string, size int) request {
		return request{body: fmt.Sprintf(`{"pad":%q,"id":%q}`, strings.Repeat("x", size), id), chunked: true}
	}
	for _, r := range []request{padded(`"quote`, 0), padded("a, a", 0), padded("a", 40_000), {body: `{"id":"early"}` + strings.Repeat(" ", 9000)}} {
		first := s.fresh(r, 200)
		testdb.Equal(t, "what the handler read", first.Body, digestOf(r.body))
		r.key = `"the header is ignored`
		s.replays(r, first)
		r.body += " "
		s.refuses(r, 409, idemhttp.CodeKeyReused)
	}

	large := padded("large", 90_000)
	testdb.Equal(t, "in lock-only mode", s.fresh(large, 200).Body, digestOf(large.body))
	s.refuses(large, 409, idemhttp.CodeKeyInFlight)
	s.refuses(padded("huge", 100_000), 413, idemhttp.CodeRequestTooLarge)
	for range 2 {
		testdb.Equal(t, "with no key", s.fresh(request{body: "{}"}, 200).Body, digestOf("{}"))
	}
	s.fresh(request{method: "GET", body: "not JSON"}, 200)
	s.details(request{body: `{"id":"123456789"}`}, idemhttp.CodeKeyInvalid, "The idempotency key is invalid: the key is longer than 8 bytes.")
	s.details(request{body: `{"id":`}, idemhttp.CodeKeyInvalid, "The idempotency key is invalid: unexpected EOF.")
	testdb.Rows(t, s.pool, 7, 5)
	noFilesIn(t, dir)

	s.behindOuter(idemhttp.Config{Key: keyInJSON, RequireKey: true, Fingerprint: idemhttp.NoFingerprint}, false)
	s.details(request{body: "{}"}, idemhttp.CodeKeyMissing, "The idempotency key is required.")
	s.refuses(padded(strings.Repeat("k", 256), 0), 400, idemhttp.CodeKeyInvalid)
	s.refuses(request{body: `{"id":"k"}`}.with("X-Outer", "drain"), 500, idemhttp.CodeInternalError)
	s.refuses(padded("k", 0).with("X-Outer", "drain"), 400, idemhttp.CodeKeyInvalid)
	testdb.Equal(t, "warnings", s.doubts(), 1)
}

// details checks the wording of a 400.
func (s *service) details(r request, code idemhttp.Code, detail string) {
	s.Helper()
	got := s.idle(r)
	if s.isProblem(got, 400, code); !strings.Contains(got.Body, `"`+detail+`"`) {
		s.Errorf("got %s, want %s", got.Body, detail)
	}
}

func TestKeyFromAFormAppliedTwice(t *testing.T) {
	t.Parallel()
	s := newService(t, testdb.New(t, testdb.Conns(1)))
	inForm := idemhttp.Config{Key: func(r *http.Request) (string, error) { return r.FormValue("id"), nil }, RequireKey: true}
	inner := s.wrap(inForm, s.handler(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(w, r.Body)
	}))
	for i, outer := range []idemhttp.Config{inForm, {}} {
		s.listen(s.wrap(outer, inner))
		r := request{noKey: true, body: fmt.Sprint("id=", i)}.with("Content-Type", formType)
		first := s.fresh(r, 200)
		testdb.Equal(t, "what the handler read", first.Body, r.body)
		s.replays(r, first)
		s.refuses(request{noKey: true}, 400, idemhttp.CodeKeyMissing)
	}
	testdb.Rows(t, s.pool, 2, 2)
}

func TestFormRetriedInAnotherOrder(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{Fingerprint: idemhttp.CanonicalForm}, echoDigest)
	form := func(body string) request { return request{body: body}.with("Content-Type", formType) }
	first := s.fresh(form("b=2&a=1"), 200)
	testdb.Equal(t, "what the handler read", first.Body, digestOf("b=2&a=1"))
	s.replays(form("a=1&b=2"), first)
	s.refuses(form("a=2&b=1"), 409, idemhttp.CodeKeyReused)
}

func TestTTLByRequest(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{LockOnlyBytes: 10, Options: []pgidem.Option{pgidem.WithTTL(time.Hour)}, TTL: func(r *http.Request) time.Duration {
		body, _ := io.ReadAll(r.Body)
		ttl, _ := time.ParseDuration(string(body))
		return ttl
	}}, echoDigest)
	for body, want := range map[string]time.Duration{"72h": 72 * time.Hour, "5m": 5 * time.Minute, "0": time.Hour, "00000000072h": time.Minute} {
		testdb.Equal(t, "what the handler read", s.fresh(request{key: body, body: body}, 200).Body, digestOf(body))
		testdb.Equal(t, body, testdb.Value[time.Duration](t, s.pool, "SELECT expires_at - slack - created_at FROM pgidem.keys WHERE id = pgidem.key_id(operation, $1)", body), want)
	}
	s.refuses(request{body: "-1s"}, 500, idemhttp.CodeInternalError)
	s.logged("Config.TTL returned -1s")
	s.fresh(request{body: "-1s", noKey: true}, 200)
}
