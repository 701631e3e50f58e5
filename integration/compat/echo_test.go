package compat

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/jackc/pgx/v5/stdlib"
	"github.com/labstack/echo/v4"
	echomiddleware "github.com/labstack/echo/v4/middleware"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// errAs200 is an error that the service's error handler answers with a 200.
var errAs200 = errors.New("failed, with a 200")

// An echoService is what its two versions share: a handler, and outer middleware that audits.
type echoService struct {
	t    *testing.T
	exec func(ctx context.Context, sql string) error

	// What the outer middleware saw last.
	status, size int
	err          error
}

func (s *echoService) handle(r *http.Request, act string, answer func(int, string) error, refusal error) error {
	testdb.Must(s.t, s.exec(r.Context(), "INSERT INTO orders (item) VALUES ('tea')"))
	switch act {
	case "refuse":
		return refusal
	case "fail":
		return errFailed
	case "fail-as-200":
		return errAs200
	case "fail-late":
		return errors.Join(answer(http.StatusCreated, "created"), errFailed)
	case "panic":
		panic(errFailed)
	}
	return answer(http.StatusCreated, "created")
}

func (s *echoService) audit(before, after *http.Request, status int, size int64, err error) {
	if after != before {
		s.t.Error("outer middleware has not got its request back")
	}
	testdb.Must(s.t, s.exec(after.Context(), "INSERT INTO audit DEFAULT VALUES"))
	s.status, s.size, s.err = status, int(size), err
}

func (s *echoService) v4(idempotent middleware) http.Handler {
	e := echo.New()
	e.Logger.SetOutput(io.Discard)
	e.HTTPErrorHandler = func(err error, c echo.Context) {
		if errors.Is(err, errAs200) {
			_ = c.String(http.StatusOK, "failed")
		} else {
			e.DefaultHTTPErrorHandler(err, c)
		}
	}
	e.Use(func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) error {
			before := c.Request()
			err := next(c)
			if err != nil {
				c.Error(err)
			}
			s.audit(before, c.Request(), c.Response().Status, c.Response().Size, err)
			return nil
		}
	}, echomiddleware.Recover())
	e.POST("/:act", func(c echo.Context) error {
		return s.handle(c.Request(), c.Param("act"), c.String, echo.NewHTTPError(http.StatusUnauthorized, "no"))
	}, forEcho(idempotent))
	return e
}

func TestEchoKeepsAServicesBehaviour(t *testing.T) {
	t.Parallel()
	for version, build := range map[string]func(*echoService, middleware) http.Handler{"v4": (*echoService).v4, "v5": (*echoService).v5} {
		for _, driver := range []string{"pgx", "sql"} {
			t.Run(version+"/"+driver, func(t *testing.T) {
				t.Parallel()
				pool, s := testdb.New(t), &echoService{t: t}
				testdb.Exec(t, pool, "CREATE TABLE audit ()")
				cfg := idemhttp.Config{Scope: idemhttp.SingleTenant, SkipKeyless: driver == "sql", Logger: slog.New(slog.DiscardHandler)}
				var (
					idempotent middleware
					err        error
				)
				if driver == "pgx" {
					db := pgidem.NewDB(pool)
					s.exec = func(ctx context.Context, sql string) error { _, err := db.Exec(ctx, sql); return err }
					idempotent, err = idemhttp.Middleware(pool, cfg)
				} else {
					db := idemsql.NewDB(stdlib.OpenDB(*pool.Config().ConnConfig))
					defer db.Close()
					s.exec = func(ctx context.Context, sql string) error { _, err := db.ExecContext(ctx, sql); return err }
					idempotent, err = idemhttp.MiddlewareSQL(db, cfg)
				}
				testdb.Must(t, err)
				handler := build(s, idempotent)

				for i, step := range []struct {
					act, key             string
					status, orders, keys int
				}{
					{"fail", "k", 500, 0, 0},
					{"fail-late", "k", 500, 0, 0},
					{"fail-as-200", "k", 200, 0, 0},
					{"panic", "k", 500, 0, 0},
					{"refuse", "k", 401, 1, 0},
					{"refuse", "k", 401, 2, 0},
					{"succeed", "k", 201, 3, 1},
					{"succeed", "k", 201, 3, 1},
					{"succeed", `"`, 400, 3, 1},
					{"succeed", "", 201, 4, 1},
					{"fail-late", "", 201, 5, 1},
					{"fail", "", 500, 6, 1},
				} {
					r, w := httptest.NewRequest(http.MethodPost, "/"+step.act, nil), httptest.NewRecorder()
					if step.key != "" {
						r.Header.Set("Idempotency-Key", step.key)
					}
					handler.ServeHTTP(w, r)
					testdb.Equal(t, step.act+": [sent, seen, size]", []int{w.Code, s.status, s.size}, []int{step.status, step.status, w.Body.Len()})
					testdb.Rows(t, pool, step.orders, step.keys)
					testdb.Equal(t, "audit rows", testdb.Value[int](t, pool, "SELECT count(*) FROM audit"), i+1)
				}
				if cfg.SkipKeyless {
					testdb.Is(t, s.err, errFailed) // with no key, the error is still the outer middleware's
				}
			})
		}
	}
}
