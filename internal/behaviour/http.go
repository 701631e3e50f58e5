package behaviour

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

var errRefused = errors.New("the request is refused")

// answering is a handler that echoes the request's body if work succeeds.
func answering(work func(context.Context) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch err := work(r.Context()); {
		case errors.Is(err, errRefused):
			w.WriteHeader(http.StatusUnauthorized)
		case err != nil:
			http.Error(w, err.Error(), http.StatusInternalServerError)
		default:
			w.WriteHeader(http.StatusCreated)
			_, _ = io.Copy(w, r.Body)
		}
	})
}

// behind puts work behind the middleware.
func (s *dbSuite) behind(cfg idemhttp.Config, work func(context.Context) error) http.Handler {
	cfg.Scope, cfg.Logger = idemhttp.SingleTenant, cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	idempotent, err := s.Middleware(cfg)
	testdb.Must(s, err)
	return idempotent(answering(work))
}

// request has no key if that is empty.
func request(ctx context.Context, key, body string) *http.Request {
	r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/orders", strings.NewReader(body))
	if key != "" {
		r.Header.Set("Idempotency-Key", key)
	}
	return r
}

func send(handler http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, r)
	return w
}

func post(ctx context.Context, handler http.Handler, key, body string) *httptest.ResponseRecorder {
	return send(handler, request(ctx, key, body))
}
