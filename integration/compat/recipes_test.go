package compat

import (
	"net/http"

	"github.com/gin-gonic/gin"
	"github.com/labstack/echo/v4"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// forEcho is an adapter of docs/routers.md.
func forEcho(idempotent func(http.Handler) http.Handler) echo.MiddlewareFunc {
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) (err error) {
			request, client := c.Request(), c.Response()
			request.Pattern = c.Path()
			idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r != request {
					c.SetRequest(r)
					defer c.SetRequest(request)
				}
				if w == client { // passed through, with no transaction
					err = next(c)
					return
				}
				response := echo.NewResponse(w, c.Echo())
				c.SetResponse(response)
				defer c.SetResponse(client)
				if err := next(c); err != nil {
					if response.Committed && response.Status < 400 { // it wrote a success, then failed
						client.Before(func() { client.Status = http.StatusInternalServerError })
					}
					c.Error(err) // render it now, so that Config.Fate sees the status
					if response.Status < 400 {
						_ = idemhttp.SetFate(r.Context(), idemhttp.RollBack)
					}
				}
			})).ServeHTTP(client, request)
			return err
		}
	}
}

// These are the adapters that released docs gave. Services have copies, which must go on working.

func releasedForEcho(idempotent func(http.Handler) http.Handler) echo.MiddlewareFunc {
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		wrapped := echo.WrapMiddleware(idempotent)(func(c echo.Context) error {
			if err := next(c); err != nil {
				if tx := idemhttp.Tx(c.Request().Context()); tx != nil {
					_ = tx.Rollback(c.Request().Context()) // even if a 2xx is already written
				}
				c.Error(err) // render it now, inside the middleware
			}
			return nil
		})
		return func(c echo.Context) error {
			defer c.SetResponse(c.Response())
			c.Request().Pattern = c.Path()
			return wrapped(c)
		}
	}
}

func releasedForGin(engine *gin.Engine, idempotent func(http.Handler) http.Handler) gin.HandlerFunc {
	return func(c *gin.Context) {
		outer := c.Writer
		defer func() { c.Writer = outer }()
		defer c.Abort() // after a replay, the handler must not run
		c.Request.Pattern = c.FullPath()
		idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			// Gin exports no other way to put its writer around w.
			c.Request, c.Writer = r, gin.CreateTestContextOnly(w, engine).Writer
			c.Next()
			if tx := idemhttp.Tx(r.Context()); tx != nil && len(c.Errors) > 0 {
				_ = tx.Rollback(r.Context())
			}
			c.Writer.WriteHeaderNow()
		})).ServeHTTP(outer, c.Request)
	}
}
