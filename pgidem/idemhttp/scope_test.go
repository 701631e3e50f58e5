package idemhttp_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func user(r *http.Request) (string, error) { return r.Header.Get("X-User"), nil }

func TestAnEmptyScopeHasToBeMeant(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{Scope: func(r *http.Request) (string, error) {
		if r.URL.Path == "/sign-up" {
			return idemhttp.SingleTenant(r)
		}
		return user(r)
	}}, nil)
	s.replays(request{path: "/sign-up"}, s.fresh(request{path: "/sign-up"}, 201))
	s.refuses(request{}, 500, idemhttp.CodeInternalError)
	s.logged("the scope is empty")
	s.fresh(request{noKey: true}, 201)
	s.fresh(request{}.with("X-User", "ann"), 201)
}

func TestAHelperAsksScopeOnlyWithAKey(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		cfg   idemhttp.Config
		r     *http.Request
		reads bool
	}{
		{idemhttp.Config{Scope: user}, keyed(t.Context(), "k"), false},
		{idemhttp.Config{Scope: failingScope}, httptest.NewRequest(http.MethodPost, "/", nil), true},
		{idemhttp.Config{Scope: failingScope, KeylessTx: true}, httptest.NewRequest(http.MethodPost, "/", nil), false},
	} {
		helper, err := idemhttp.NewHelper(new(service).config(c.cfg))
		testdb.Must(t, err)
		_, ok := helper.Read(httptest.NewRecorder(), c.r)
		testdb.Equal(t, "the request is read", ok, c.reads)
	}
}

func failingScope(*http.Request) (string, error) { return "", errors.New("no session") }

func TestAnInnerScopeMustBeTheOuterOne(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		ann := request{}.with("X-User", "ann", "X-Inner-Key", "other")
		for _, inner := range []idemhttp.Config{
			{Scope: user}, {Scope: user, KeyHeader: "X-Inner-Key"}, {Scope: user, KeyHeader: "X-Absent", SkipKeyless: true}, {Scope: failingScope},
		} {
			s.listen(s.wrap(idemhttp.Config{Scope: tenant}, s.wrap(inner, s.handler(nil))))
			s.refuses(ann, 500, idemhttp.CodeInternalError)
		}
		s.logged("give both the same Scope")
		testdb.Rows(t, s.pool, 0, 0)

		for _, inner := range []idemhttp.Config{{Scope: tenant}, {Scope: idemhttp.SingleTenant}} {
			s.listen(s.wrap(idemhttp.Config{Scope: tenant}, s.wrap(inner, s.handler(nil))))
			ann.key = testdb.Name()
			s.replays(ann, s.fresh(ann, 201))
		}
	})
}

func TestRoutesBehindStripPrefixDoNotReplayEachOther(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t))
		listen := func(cfg idemhttp.Config) {
			mux, handler := http.NewServeMux(), s.wrap(cfg, s.handler(nil))
			mux.Handle("/", handler)
			mux.Handle("/tickets/", http.StripPrefix("/tickets", handler))
			mux.Handle("/accounts/", http.StripPrefix("/accounts", handler))
			s.listen(mux)
		}
		listen(idemhttp.Config{})
		paths := []string{"/7/close", "/tickets/7/close", "/accounts/7/close"}
		for _, path := range paths {
			first := s.fresh(request{path: path, key: path}, 201)
			for _, other := range paths {
				if other == path {
					s.replays(request{path: other, key: path}, first)
				} else {
					s.refuses(request{path: other, key: path}, 409, idemhttp.CodeKeyReused)
				}
			}
		}
		_, found, err := pgidem.Lookup[idemhttp.Response](t.Context(), s.pool, pgidem.Key{Scope: "acme", Operation: "POST /7/close", Value: paths[1]})
		testdb.Must(t, err)
		testdb.Equal(t, "Lookup finds the key under the stripped path", found, true)

		// This stores the row of an earlier release, which does not say where its request was sent.
		listen(idemhttp.Config{Operation: func(r *http.Request) string { return "POST " + r.URL.Path }})
		first := s.fresh(request{path: paths[1]}, 201)
		s.replays(request{path: paths[2]}, first)
		listen(idemhttp.Config{})
		s.replays(request{path: paths[1]}, first)
	})
}

func TestOuterMiddlewareSeesTheRoute(t *testing.T) {
	t.Parallel()
	s, mux := newService(t, testdb.New(t)), http.NewServeMux()
	mux.Handle("POST /{kind}", s.handler(nil))
	once := s.wrap(idemhttp.Config{}, mux)
	for _, handler := range []http.Handler{once, s.wrap(idemhttp.Config{}, once), s.wrap(idemhttp.Config{SkipKeyless: true}, mux)} {
		key := testdb.Name()
		requests := []*http.Request{keyed(t.Context(), key), keyed(t.Context(), key), httptest.NewRequest(http.MethodPost, "/orders", nil)}
		var patterns []string
		for _, r := range requests {
			answerOf(handler, r)
			patterns = append(patterns, r.Pattern)
		}
		testdb.Equal(t, "first, replayed and with no key", patterns, []string{"POST /{kind}", "", "POST /{kind}"})
	}
}
