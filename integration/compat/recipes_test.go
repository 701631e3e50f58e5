package compat

import (
	"net/http"

	"github.com/gin-gonic/gin"
	"github.com/labstack/echo/v4"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// These are the adapters of docs/routers.md.

func forEcho(idempotent func(http.Handler) http.Handler) echo.MiddlewareFunc {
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

func forGin(engine *gin.Engine, idempotent func(http.Handler) http.Handler) gin.HandlerFunc {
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
