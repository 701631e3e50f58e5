package idemhttp_test

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/pgidem/idempotency/examples/contracts"
	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// credentialID stands for authentication, which looks a secret up and finds its id.
func credentialID(r *http.Request) (string, error) {
	return map[string]string{"Bearer secret-2": "second", "Bearer secret-2-rotated": "second"}[r.Header.Get("Authorization")], nil
}

// takesKeysAsTheyAre checks that quotes and commas mean nothing in a key.
func (s *service) takesKeysAsTheyAre(marker string) {
	s.Helper()
	for _, key := range []string{`"ab`, "q", `"q"`, "q, q", "7", "7,7"} {
		first := s.fresh(request{key: key}, 201)
		first.Header.Set(marker, "true")
		testdb.Equal(s, "the replay of "+key, s.idle(lines(key+"|"+key)), first)
	}
	for _, spelling := range []string{"", "a|b"} {
		testdb.Equal(s, "the status for "+spelling, s.idle(lines(spelling)).Status, 400)
	}
	s.fresh(request{noKey: true}, 201)
}

// answers checks a refusal's status, and its body up to the message.
func (s *service) answers(r request, status int, start string) {
	s.Helper()
	got := s.idle(r)
	if got.Status != status || !strings.HasPrefix(got.Body, start+`"message":"`) || !json.Valid([]byte(got.Body)) {
		s.Errorf("got %+v, want %d %s", got, status, start)
	}
}

// ignores checks that a method runs every time, key or no key.
func (s *service) ignores(methods ...string) {
	s.Helper()
	for _, method := range append(methods, "GET", "HEAD") {
		s.fresh(request{method: method}, 201)
		s.fresh(request{method: method}, 201)
	}
}

func TestContractPerEndpoint(t *testing.T) {
	t.Parallel()
	cfg := contracts.PerEndpoint(tenant)
	s := serve(t, cfg, nil)
	s.fresh(request{}.with("X-Status", "422"), 422)
	finish := s.hold(request{})
	s.answers(request{}, 409, `{"error":{"type":"conflict","code":"idempotency_key_in_flight",`)
	first := finish()
	s.answers(request{body: "other"}, 409, `{"error":{"type":"conflict","code":"idempotency_key_reused",`)
	first.Header.Set("Idempotent-Replay", "true")
	testdb.Equal(t, "replay", s.idle(request{}), first)

	s.fresh(request{path: "/refunds"}, 201)
	s.fresh(request{}.with("X-Tenant", "other"), 201)
	s.fresh(request{key: strings.Repeat("é", 127) + "k"}, 201)
	s.answers(request{key: strings.Repeat("é", 128)}, 400, `{"error":{"type":"bad_request","code":"idempotency_key_invalid",`)
	s.ignores("PUT", "PATCH", "DELETE")
	s.takesKeysAsTheyAre("Idempotent-Replay")
}

func TestContractPerCredential(t *testing.T) {
	t.Parallel()
	cfg := contracts.PerCredential(tenant, credentialID)
	s := serve(t, cfg, nil)
	first := s.fresh(request{body: "a"}, 201)
	for _, method := range []string{"POST", "PUT", "PATCH", "DELETE"} {
		s.replays(request{method: method, path: "/refunds?x=1", body: "b"}, first)
	}
	second := s.fresh(request{}.with("Authorization", "Bearer secret-2"), 201)
	s.replays(request{}.with("Authorization", "Bearer secret-2-rotated"), second)
	testdb.Equal(t, "scope", testdb.Value[string](t, s.pool, "SELECT scope FROM pgidem.keys ORDER BY created_at DESC LIMIT 1"), `"acme" "second"`)
	s.fresh(request{}.with("X-Tenant", "second"), 201)
	s.refuses(request{key: strings.Repeat("k", 256)}, 400, idemhttp.CodeKeyInvalid)
	s.ignores()
	s.takesKeysAsTheyAre("Idempotent-Replayed")

	nobody := func(*http.Request) (string, error) { return "", nil }
	serve(t, contracts.PerCredential(nobody, nobody), nil).refuses(request{}, 500, idemhttp.CodeInternalError)
}

func TestContractSerialised(t *testing.T) {
	t.Parallel()
	cfg := contracts.Serialised(tenant)
	s := serve(t, cfg, nil)
	finish := s.hold(request{})
	behaviour.Together(3, func(i int) {
		var got reply
		if i == 0 {
			testdb.Eventually(t, "the others are waiting", func() bool { return s.pool.Stat().AcquireCount() > 10 })
			got = finish()
		} else {
			got = s.send(request{})
		}
		testdb.Equal(t, "body", got.Body, "order 1")
	})
	testdb.Rows(t, s.pool, 1, 1)
	s.refuses(request{body: "other"}, 409, idemhttp.CodeKeyReused)
	s.refuses(request{path: "/refunds"}, 409, idemhttp.CodeKeyReused)
	s.ignores("PATCH", "DELETE")
	s.takesKeysAsTheyAre("Idempotent-Replayed")
}

func TestContractPerOperation(t *testing.T) {
	t.Parallel()
	cfg := contracts.PerOperation(tenant)
	s := serve(t, cfg, nil, func(next http.Handler) http.Handler {
		mux := http.NewServeMux()
		for _, pattern := range []string{"/orders", "/v1/{entityType}", "/customers"} {
			mux.Handle(pattern, next)
		}
		return mux
	})
	s.fresh(request{}.with("X-Status", "500"), 500)
	finish := s.hold(request{})
	s.answers(request{}, 409, `{"type":"idempotency_conflict",`)
	s.replays(request{body: "other"}, finish())
	for _, path := range []string{"/v1/accounts", "/v1/contacts"} {
		s.replays(request{path: path, body: "other"}, s.fresh(request{path: path}, 201))
	}
	s.fresh(request{path: "/customers"}, 201)
	s.answers(request{key: strings.Repeat("k", 256)}, 400, `{"type":"bad_request",`)
	s.ignores("PUT")
	s.takesKeysAsTheyAre("Idempotent-Replayed")
}

func TestContractWholeRequest(t *testing.T) {
	t.Parallel()
	cfg := contracts.WholeRequest(tenant, credentialID)
	const conflict, inFlight = `{"error":{"code":"idempotency_conflict",`, `{"error":{"code":"idempotency_in_flight",`
	s := serve(t, cfg, nil)
	largest := strings.Repeat("x", 1_000_000)
	r := request{body: `{"a":1}`}
	finish := s.hold(r)
	s.answers(r, 409, inFlight)
	s.replays(r, finish())
	for _, other := range []request{{body: `{"a": 1}`}, {method: "PUT", body: r.body}, {path: "/x", body: r.body}, {body: largest + "x"}} {
		s.answers(other, 409, conflict)
	}
	s.fresh(r.with("Authorization", "Bearer secret-2"), 201)
	s.replays(request{key: "largest", body: largest}, s.fresh(request{key: "largest", body: largest}, 201))
	s.ignores()
	s.takesKeysAsTheyAre("Idempotent-Replayed")
	for _, last := range []string{"a", "b"} {
		long := request{key: strings.Repeat("k", 399) + last}
		s.replays(long, s.fresh(long, 201))
	}
	// A key that the default reading takes is still the same key.
	plain := cfg
	plain.Key = nil
	before, longest := newService(t, s.pool), request{key: strings.Repeat("é", 255)}
	s.replays(longest, before.listen(before.wrap(plain, before.handler(nil))).fresh(longest, 201))

	for _, chunked := range []bool{false, true} {
		s := serve(t, cfg, nil)
		large := request{body: largest + "x", chunked: chunked}
		s.fresh(large.with("X-Status", "422"), 422)
		testdb.Rows(t, s.pool, 0, 0)
		s.fresh(large.with("X-Status", "500"), 500)
		testdb.Rows(t, s.pool, 0, 1)
		s.answers(large, 409, inFlight)

		testdb.Expire(t, s.pool)
		finish := s.hold(large)
		s.answers(large, 409, inFlight)
		testdb.Equal(t, "body", finish().Body, "order 3")
		s.answers(large, 409, inFlight)
		s.answers(request{body: "small"}, 409, inFlight)
		testdb.Equal(t, "row", testdb.Value[string](t, s.pool,
			"SELECT concat_ws(' ', expires_at - slack - created_at, length(fingerprint), length(result)) FROM pgidem.keys"), "00:01:00 0 0")

		testdb.Expire(t, s.pool)
		s.fresh(large, 201)
		testdb.Rows(t, s.pool, 2, 1)
	}
}

func TestContractIETFDraft(t *testing.T) {
	t.Parallel()
	cfg := contracts.IETFDraft(tenant)
	s := serve(t, cfg, nil)
	r := request{method: "PATCH", key: `"8e03978e"`}
	finish := s.hold(r)
	s.refuses(r, 409, idemhttp.CodeKeyInFlight)
	s.replays(r, finish())
	s.refuses(request{method: "PATCH", key: r.key, body: "other"}, 422, idemhttp.CodeKeyReused)
	s.refuses(request{key: r.key}, 422, idemhttp.CodeKeyReused)
	s.refuses(request{noKey: true}, 400, idemhttp.CodeKeyMissing)
	s.ignores("PUT", "DELETE")
}

func TestContractRememberedFailures(t *testing.T) {
	t.Parallel()
	cfg := contracts.RememberedFailures(tenant)
	s := serve(t, cfg, nil)
	finish := s.hold(request{}.with("X-Status", "402"))
	s.answers(request{}, 409, `{"error":{"type":"invalid_request_error","code":"idempotency_key_in_use",`)
	s.replays(request{}, finish())
	s.answers(request{body: "other"}, 400, `{"error":{"type":"idempotency_error","code":"idempotency_key_reused",`)
	s.answers(request{key: strings.Repeat("k", 256)}, 400, `{"error":{"type":"invalid_request_error","code":"idempotency_key_invalid",`)
	s.fresh(request{noKey: true}.with("X-Status", "402"), 402)

	// A 500 that comes of an SQL error, which has aborted the transaction.
	testdb.Exec(t, s.pool, "ALTER TABLE orders ADD CONSTRAINT closed CHECK (false)")
	failed := s.fresh(request{key: "500"}, 500)
	testdb.Exec(t, s.pool, "ALTER TABLE orders DROP CONSTRAINT closed")
	s.replays(request{key: "500"}, failed)
	s.replays(request{key: "201"}, s.fresh(request{key: "201"}, 201))
	testdb.Rows(t, s.pool, 1, 3)
	s.ignores("PUT")

	// The pool has no connection to give.
	cfg.AcquireTimeout = time.Millisecond
	busy := newService(t, testdb.Connect(t, s.pool.Config().ConnString(), testdb.Conns(1)))
	conn, err := busy.pool.Acquire(t.Context())
	testdb.Must(t, err)
	defer conn.Release()
	busy.listen(busy.wrap(cfg, busy.handler(nil))).answers(request{}, 503, `{"error":{"type":"api_error","code":"unavailable",`)
}
