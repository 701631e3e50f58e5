package recipes

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestRoutesLeftOut(t *testing.T) {
	t.Parallel()
	for name, leftOut := range map[string]bool{"with the recipe": true, "without it": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShop(t)
			var client *httptest.ResponseRecorder
			var streamed bool

			api := http.NewServeMux()
			api.Handle("POST /orders", s.receive())
			api.HandleFunc("POST /login", func(w http.ResponseWriter, _ *http.Request) {
				token := rand.Text()
				w.Header().Set("Set-Cookie", "session="+token)
				fmt.Fprint(w, token)
			})
			api.HandleFunc("POST /chat", func(w http.ResponseWriter, _ *http.Request) {
				fmt.Fprint(w, "data: hello\n\n")
				testdb.Must(t, http.NewResponseController(w).Flush())
				streamed = client.Body.Len() > 0
			})
			idempotent := s.middleware(idemhttp.Config{})
			handler := idempotent(api)
			if leftOut {
				handler = leaveOut(api, idempotent)
			}
			post := func(path string) string {
				client = httptest.NewRecorder()
				r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, path, nil)
				r.Header.Set("Idempotency-Key", "k")
				handler.ServeHTTP(client, r)
				return client.Body.String()
			}

			token := post("/login")
			stored := testdb.Value[bool](t, s.pool, "SELECT EXISTS (SELECT FROM pgidem.keys WHERE position($1 IN result) > 0)", []byte(token))
			testdb.Equal(t, "the token is in the table", stored, false)
			testdb.Equal(t, "a retry gets the old token", post("/login") == token, !leftOut)
			testdb.Equal(t, "a retry gets a cookie", client.Header().Get("Set-Cookie") != "", leftOut)

			post("/chat")
			testdb.Equal(t, "an event is sent while the handler runs", streamed, leftOut)

			post("/orders")
			post("/orders")
			testdb.Equal(t, "orders", testdb.Value[int](t, s.pool, "SELECT count(*) FROM orders"), 1)
		})
	}
}
