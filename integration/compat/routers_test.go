package compat

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/labstack/echo/v4"
	echomiddleware "github.com/labstack/echo/v4/middleware"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type middleware = func(http.Handler) http.Handler

type tenantKey struct{}

func authenticate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tenant, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		if !ok {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), tenantKey{}, tenant)))
	})
}

func newMiddleware(t *testing.T, opts ...pgidem.Option) (middleware, *pgxpool.Pool) {
	pool := testdb.New(t)
	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{
		Scope:  func(r *http.Request) (string, error) { return r.Context().Value(tenantKey{}).(string), nil },
		Logger: slog.New(slog.DiscardHandler), Options: opts,
	})
	testdb.Must(t, err)
	return idempotent, pool
}

// insert writes an order, and then panics if the request says so.
func insert(r *http.Request, item string) (body, failure string) {
	if err := idemhttp.Tx(r.Context()).QueryRow(r.Context(),
		"INSERT INTO orders (item) VALUES ($1) RETURNING json_build_object('id', id::text, 'item', item)::text", item).Scan(&body); err != nil {
		panic(err)
	}
	if failure = r.Header.Get("X-Fail"); failure == "panic" {
		panic(errFailed)
	}
	return body, failure
}

var errFailed = errors.New("failed")

func plainHandler(w http.ResponseWriter, r *http.Request) {
	body, failure := insert(r, r.PathValue("item"))
	if failure != "" {
		http.Error(w, "no", http.StatusUnprocessableEntity)
		return
	}
	w.WriteHeader(http.StatusCreated)
	fmt.Fprint(w, body)
}

func echoHandler(c echo.Context) error {
	body, failure := insert(c.Request(), c.Param("item"))
	switch failure {
	case "reject":
		return echo.NewHTTPError(http.StatusUnprocessableEntity, "no")
	case "error":
		return errFailed
	case "error after writing":
		return errors.Join(c.String(http.StatusCreated, body), errFailed)
	}
	return c.String(http.StatusCreated, body)
}

func newEcho(adapted echo.MiddlewareFunc) http.Handler {
	e := echo.New()
	e.Logger.SetOutput(io.Discard)
	e.Use(echomiddleware.Recover(), echo.WrapMiddleware(authenticate))
	e.POST("/orders/:item", echoHandler, adapted)
	return e
}

func TestRouters(t *testing.T) {
	t.Parallel()
	for name, router := range map[string]struct {
		build func(middleware) http.Handler
		// failures has the status for each way to fail; 0 is a broken connection.
		failures map[string]int
		route    string
	}{
		"ServeMux": {func(idempotent middleware) http.Handler {
			mux := http.NewServeMux()
			mux.Handle("POST /orders/{item}", authenticate(idempotent(http.HandlerFunc(plainHandler))))
			return mux
		}, map[string]int{"reject": 422, "panic": 0}, "POST /orders/{item}"},

		"chi": {func(idempotent middleware) http.Handler {
			router := chi.NewRouter()
			router.Use(chimiddleware.Recoverer, authenticate)
			router.With(idempotent).Post("/orders/{item}", plainHandler)
			return router
		}, map[string]int{"reject": 422, "panic": 500}, "POST /orders/{item}"},

		"Echo": {
			func(idempotent middleware) http.Handler { return newEcho(forEcho(idempotent)) },
			map[string]int{"reject": 422, "error": 500, "error after writing": 500, "panic": 500},
			"POST /orders/:item",
		},

		// Echo renders a returned error only after the middleware has returned.
		"Echo without the recipe": {
			func(idempotent middleware) http.Handler { return newEcho(echo.WrapMiddleware(idempotent)) },
			map[string]int{"reject": 500, "error": 500, "panic": 500},
			"POST",
		},

		"Echo v5": {
			newEchoV5,
			map[string]int{"reject": 422, "error": 500, "error after writing": 500, "panic": 500},
			"POST /orders/:item",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			idempotent, pool := newMiddleware(t, pgidem.WithObserver(func(_ context.Context, event pgidem.Event) {
				testdb.Equal(t, "route", event.Route, router.route)
			}))
			server := httptest.NewUnstartedServer(router.build(idempotent))
			server.Config.ErrorLog = log.New(io.Discard, "", 0)
			server.Config.SetKeepAlivesEnabled(false)
			server.Start()
			defer server.Close()
			send := func(authorization, failure string) reply {
				return post(t, server.URL+"/orders/tea", http.Header{"Authorization": {authorization}, "X-Fail": {failure}, "Idempotency-Key": {"k"}})
			}

			for failure, status := range router.failures {
				testdb.Equal(t, failure, send("Bearer acme", failure).Status, status)
				testdb.Rows(t, pool, 0, 0)
			}
			first := send("Bearer acme", "")
			if first.Status != http.StatusCreated || first.Replayed || !strings.Contains(first.Body, `"tea"`) {
				t.Errorf("got %+v", first)
			}
			testdb.Equal(t, "replay", send("Bearer acme", ""), reply{first.Status, true, first.Body})
			testdb.Equal(t, "with no token", send("", "").Status, http.StatusUnauthorized)
			testdb.Equal(t, "replayed to another tenant", send("Bearer globex", "").Replayed, false)
			testdb.Rows(t, pool, 2, 2)
		})
	}
}

type reply struct {
	Status   int
	Replayed bool
	Body     string
}

func post(t *testing.T, url string, header http.Header) reply {
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, nil)
	testdb.Must(t, err)
	req.Header = header
	response, err := http.DefaultClient.Do(req)
	if err != nil {
		return reply{}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	testdb.Must(t, err)
	return reply{response.StatusCode, response.Header.Get("Idempotent-Replayed") == "true", string(body)}
}
