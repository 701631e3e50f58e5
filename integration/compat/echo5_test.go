package compat

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/labstack/echo/v5"
	echomiddleware "github.com/labstack/echo/v5/middleware"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// forEchoV5 adapts the middleware to Echo v5. docs/routers.md tells users to copy it.
func forEchoV5(idempotent func(http.Handler) http.Handler) echo.MiddlewareFunc {
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c *echo.Context) error {
			request, writer := c.Request(), c.Response()
			client, err := echo.UnwrapResponse(writer)
			if err != nil {
				return err
			}
			request.Pattern = c.Path()
			idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r != request {
					c.SetRequest(r)
					defer c.SetRequest(request)
				}
				if w == writer { // this middleware will begin no transaction
					err = next(c)
					return
				}
				response := echo.NewResponse(w, c.Logger())
				c.SetResponse(response)
				defer c.SetResponse(writer)
				if err := next(c); err != nil {
					if response.Committed && response.Status < 400 { // it wrote a success, then failed
						client.Before(func() { client.Status = http.StatusInternalServerError })
					}
					c.Echo().HTTPErrorHandler(c, err) // render it now, so that Config.Fate sees the status
					if response.Status < 400 {
						_ = idemhttp.SetFate(r.Context(), idemhttp.RollBack)
					}
				}
			})).ServeHTTP(writer, request)
			return err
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

func (s *echoService) v5(idempotent middleware) http.Handler {
	e := echo.New()
	e.Logger = slog.New(slog.DiscardHandler)
	e.HTTPErrorHandler = func(c *echo.Context, err error) {
		if errors.Is(err, errAs200) {
			_ = c.String(http.StatusOK, "failed")
		} else {
			echo.DefaultHTTPErrorHandler(false)(c, err)
		}
	}
	e.Use(func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c *echo.Context) error {
			before := c.Request()
			err := next(c)
			if err != nil {
				e.HTTPErrorHandler(c, err)
			}
			response, _ := echo.UnwrapResponse(c.Response())
			s.audit(before, c.Request(), response.Status, response.Size, err)
			return nil
		}
	}, echomiddleware.Recover())
	e.POST("/:act", func(c *echo.Context) error {
		return s.handle(c.Request(), c.Param("act"), c.String, echo.NewHTTPError(http.StatusUnauthorized, "no"))
	}, forEchoV5(idempotent))
	return e
}
