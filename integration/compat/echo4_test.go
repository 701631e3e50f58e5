package compat

import (
	"net/http"

	"github.com/labstack/echo/v4"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// forEcho adapts the middleware to Echo v4. docs/routers.md tells users to copy it.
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
				if w == client { // this middleware will begin no transaction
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
