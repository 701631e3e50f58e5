package idemhttp_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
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
