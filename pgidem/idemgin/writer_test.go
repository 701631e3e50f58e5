package idemgin_test

import (
	"context"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// A lateWriter sets a header only once it has the whole body, as gin-contrib/gzip may.
type lateWriter struct {
	gin.ResponseWriter
	body []byte
}

func (w *lateWriter) Write(p []byte) (int, error) {
	w.body = append(w.body, p...)
	return len(p), nil
}

func (w *lateWriter) WriteString(s string) (int, error) { return w.Write([]byte(s)) }

func TestOuterMiddlewareCanHoldBackTheHeaders(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/", func(c *gin.Context) {
			w := &lateWriter{ResponseWriter: c.Writer}
			c.Writer = w
			c.Next()
			c.Header("Late", "yes")
			_, _ = w.ResponseWriter.Write(w.body)
		}, s.idempotent(idemhttp.Config{}), created)
		for i, key := range []string{"", "k", "k"} {
			got, header := s.send(request("/", key, ""))
			testdb.Equal(t, "reply", got, reply{201, "created", i == 2})
			testdb.Equal(t, "the late header", header.Get("Late"), "yes")
		}
	})
}

// gone is the writer of a client that has hung up.
type gone struct{ gin.ResponseWriter }

func (gone) CloseNotify() <-chan bool {
	closed := make(chan bool, 1)
	closed <- true
	return closed
}

func TestAStreamCommitsWholeOrNotAtAll(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		hangUp := func(c *gin.Context) {
			ctx, cancel := context.WithCancel(c.Request.Context())
			defer cancel()
			c.Request, c.Writer = c.Request.WithContext(ctx), gone{c.Writer}
			c.Set("cancel", cancel)
			c.Next()
		}
		stream := func(limit int) gin.HandlerFunc {
			return func(c *gin.Context) {
				s.insert(c)
				steps := 0
				c.Stream(func(w io.Writer) bool {
					_, _ = io.WriteString(w, ".")
					c.MustGet("cancel").(context.CancelFunc)()
					time.Sleep(time.Millisecond)
					steps++
					return steps < limit
				})
			}
		}
		s.POST("/", hangUp, s.idempotent(idemhttp.Config{}), stream(5))
		s.POST("/impatient", hangUp, s.idempotent(idemhttp.Config{Options: []pgidem.Option{pgidem.WithGracePeriod(0)}}), stream(10_000))

		testdb.Equal(t, "within the grace period", s.post("/", "k", ""), reply{200, ".....", false})
		s.rows(t, 1, 1)
		testdb.Equal(t, "cut short", s.post("/impatient", "k", "").Status, http.StatusServiceUnavailable)
		s.rows(t, 0, 0)
	})
}
