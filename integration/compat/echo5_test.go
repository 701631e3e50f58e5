package compat

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/labstack/echo/v5"
	echomiddleware "github.com/labstack/echo/v5/middleware"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// This is an adapter of docs/routers.md. It has a file of its own so that v5 can be "echo".

func forEchoV5(idempotent func(http.Handler) http.Handler) echo.MiddlewareFunc {
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		wrapped := echo.WrapMiddleware(idempotent)(func(c *echo.Context) error {
			if err := next(c); err != nil {
				if tx := idemhttp.Tx(c.Request().Context()); tx != nil {
					_ = tx.Rollback(c.Request().Context()) // even if a 2xx is already written
				}
				c.Echo().HTTPErrorHandler(c, err) // render it now, inside the middleware
			}
			return nil
		})
		return func(c *echo.Context) error {
			defer c.SetResponse(c.Response())
			return wrapped(c)
		}
	}
}

func echoV5Handler(c *echo.Context) error {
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

func newEchoV5(idempotent middleware) http.Handler {
	e := echo.New()
	e.Logger = slog.New(slog.DiscardHandler)
	e.Use(echomiddleware.Recover(), echo.WrapMiddleware(authenticate))
	e.POST("/orders/:item", echoV5Handler, forEchoV5(idempotent))
	return e
}
