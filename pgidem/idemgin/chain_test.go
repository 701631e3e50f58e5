package idemgin_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestHandleContext(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		idempotent := s.idempotent(idemhttp.Config{})
		forward := func(c *gin.Context) {
			c.Request.URL.Path = "/to/" + c.Param("target")
			s.HandleContext(c)
			c.Abort()
		}
		s.POST("/to/covered", idempotent, s.order, created)
		s.POST("/to/bare", s.order, created)
		s.POST("/bare/:target", forward)
		s.POST("/covered/:target", idempotent, s.order, forward)

		testdb.Equal(t, "first", s.post("/bare/covered", "k", ""), reply{201, "created", false})
		testdb.Equal(t, "retry", s.post("/bare/covered", "k", ""), reply{201, "created", true})
		s.rows(t, 1, 1)

		for _, path := range []string{"/covered/covered", "/covered/bare"} {
			testdb.Equal(t, "with no key", s.post(path, "", ""), reply{201, "created", false})
			s.rows(t, 2, 0)
			if path == "/covered/bare" && strings.HasPrefix(gin.Version, "v1.6.") { // where nothing can stop it
				s.post(path, "k", "")
				testdb.Equal(t, "warnings", s.log.Count("sent before the commit"), 1)
				continue
			}
			refusals := s.log.Count("HandleContext would answer")
			testdb.Equal(t, path, s.post(path, "k", "").Status, 500)
			testdb.Equal(t, "errors in the log", s.log.Count("HandleContext would answer"), refusals+1)
			s.rows(t, 0, 0)
		}
	})
}

// discarding is the writer that a timeout leaves to a handler which it has given up on.
type discarding struct{ gin.ResponseWriter }

func (discarding) Write(p []byte) (int, error)       { return len(p), nil }
func (discarding) WriteString(s string) (int, error) { return len(s), nil }
func (discarding) WriteHeader(int)                   {}
func (discarding) Header() http.Header               { return http.Header{} }

// withTimeout does what gin-contrib/timeout does up to 1.1, if the handler sends on expired.
func withTimeout(handler gin.HandlerFunc, expired, returned chan struct{}) gin.HandlerFunc {
	return func(c *gin.Context) {
		w, done := c.Writer, make(chan struct{})
		go func() {
			handler(c)
			close(done)
			returned <- struct{}{}
		}()
		select {
		case <-done:
		case <-expired:
			c.Abort()
			c.String(http.StatusRequestTimeout, "too slow")
			c.Writer = discarding{w}
		}
	}
}

func TestAnAbandonedHandlerCannotWrite(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		testdb.Exec(t, s.pool, "CREATE TABLE audit ()")
		var seen []string
		audit := func(c *gin.Context) {
			c.Next()
			seen = append(seen, c.GetString("item"))
			testdb.Must(t, s.exec(c, "INSERT INTO audit DEFAULT VALUES"))
		}
		expired, resume, returned := make(chan struct{}), make(chan struct{}), make(chan struct{}, 3)
		s.POST("/:item", audit, s.idempotent(idemhttp.Config{}), withTimeout(func(c *gin.Context) {
			if c.Set("item", c.Param("item")); c.GetHeader("Slow") != "" {
				expired <- struct{}{}
				<-resume
				testdb.Says(t, s.exec(c, insertOrder), "its work was not kept")
				return
			}
			// Gin may have given this request the context of the one that timed out.
			close(resume)
			<-returned
			s.insert(c)
			created(c)
		}, expired, returned))

		slow := request("/tea", "k", "")
		slow.Header.Set("Slow", "1")
		got, _ := s.send(slow)
		testdb.Equal(t, "first", got, reply{408, "too slow", false})
		testdb.Equal(t, "retry", s.post("/tea", "k", ""), reply{201, "created", false})
		testdb.Equal(t, "another", s.post("/tea", "k", ""), reply{201, "created", true})
		s.rows(t, 1, 1)
		testdb.Equal(t, "audit rows", testdb.Value[int](t, s.pool, "SELECT count(*) FROM audit"), 3)
		testdb.Equal(t, "what the audit saw", seen, []string{"tea", "tea", ""})
	})
}
