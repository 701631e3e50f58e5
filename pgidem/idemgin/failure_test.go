package idemgin_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// render answers every error with a 422, as far as Gin still lets it.
func render(c *gin.Context) {
	if c.Next(); len(c.Errors) > 0 {
		c.String(http.StatusUnprocessableEntity, "rendered")
	}
}

func TestErrors(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		type outcome struct {
			status int
			body   string
			// kept is true if the write stays, by default and under KeepRefusals.
			kept bool
		}
		for name, test := range map[string]struct {
			handler               gin.HandlerFunc
			none, inside, outside outcome
		}{
			"Error": {
				func(c *gin.Context) { _ = c.Error(errFailed) },
				outcome{500, "", false},
				outcome{422, "rendered", true},
				outcome{422, "rendered", false},
			},
			"AbortWithError": {
				func(c *gin.Context) { _ = c.AbortWithError(401, errFailed) },
				outcome{401, "", true},
				outcome{401, "rendered", true},
				outcome{401, "rendered", true},
			},
			"AbortWithError-500": {
				func(c *gin.Context) { _ = c.AbortWithError(500, errFailed) },
				outcome{500, "", false},
				outcome{500, "rendered", false},
				outcome{500, "rendered", false},
			},
			"Status-401-Error": {
				func(c *gin.Context) { c.Status(401); _ = c.Error(errFailed) },
				outcome{401, "", true},
				outcome{422, "rendered", true},
				outcome{422, "rendered", true},
			},
			"String-401-Error": {
				func(c *gin.Context) { c.String(401, "no "); _ = c.Error(errFailed) },
				outcome{401, "no ", true},
				outcome{401, "no rendered", true},
				outcome{401, "no rendered", true},
			},
			"Status-201-Error": {
				func(c *gin.Context) { c.Status(201); _ = c.Error(errFailed) },
				outcome{500, "", false},
				outcome{422, "rendered", true},
				outcome{422, "rendered", false},
			},
			"String-201-Error": {
				func(c *gin.Context) { c.Header("Location", "/1"); created(c); _ = c.Error(errFailed) },
				outcome{500, "", false},
				outcome{500, "", false},
				outcome{422, "rendered", false},
			},
		} {
			for _, keep := range []bool{false, true} {
				cfg, prefix := idemhttp.Config{}, "/"+name
				if keep {
					cfg.Fate, prefix = idemhttp.KeepRefusals, prefix+"/keep"
				}
				s.POST(prefix+"/none", s.idempotent(cfg), s.order, test.handler)
				s.POST(prefix+"/inside", s.idempotent(cfg), render, s.order, test.handler)
				s.POST(prefix+"/outside", render, s.idempotent(cfg), s.order, test.handler)
				for place, want := range map[string]outcome{"/none": test.none, "/inside": test.inside, "/outside": test.outside} {
					t.Run(prefix[1:]+place, func(t *testing.T) {
						orders := 0
						for range 2 {
							got, header := s.send(request(prefix+place, "k", ""))
							testdb.Equal(t, "reply", got, reply{want.status, want.body, false})
							testdb.Equal(t, "Location", header.Get("Location"), "")
							if want.kept {
								orders++
							}
						}
						s.rows(t, orders, 0)
					})
				}
			}
		}
		testdb.Equal(t, "advice to move the renderer", s.log.Count(`after this one" route="POST /Error/keep/outside"`), 1)
		testdb.Equal(t, "advice on a success", s.log.Count(`path=/String-201-Error/none status=500 error="idemgin: a handler began its response but also failed`), 2)
	})
}

func TestAnUnrenderedErrorAndOtherFates(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		fail := func(c *gin.Context) { _ = c.Error(errFailed) }
		s.Use(render)
		s.POST("/config", s.idempotent(idemhttp.Config{Fate: func(int) idemhttp.Fate { return idemhttp.Commit }}), s.order, fail)
		s.POST("/handler", s.idempotent(idemhttp.Config{Fate: idemhttp.KeepRefusals}), s.order, fail, func(c *gin.Context) {
			testdb.Must(t, idemhttp.SetFate(c, idemhttp.CommitAndForget))
		})
		testdb.Equal(t, "reply", s.post("/config", "k", ""), reply{422, "rendered", false})
		s.rows(t, 0, 0)
		testdb.Equal(t, "reply", s.post("/handler", "k", ""), reply{422, "rendered", false})
		s.rows(t, 1, 0)
	})
}

func TestErrorsThatAreNoFailure(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		note := func(c *gin.Context) { _ = c.Error(errFailed) }
		forgive := func(c *gin.Context) { c.Next(); c.Errors = nil }
		s.POST("/earlier", note, s.idempotent(idemhttp.Config{}), s.order, created)
		s.POST("/forgiven", s.idempotent(idemhttp.Config{}), forgive, s.order, note, created)
		for _, path := range []string{"/earlier", "/forgiven"} {
			testdb.Equal(t, path, s.post(path, "k", ""), reply{201, "created", false})
			s.rows(t, 1, 1)
		}
	})
}

func TestALostConnectionGetsOneBody(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/", render, s.idempotent(idemhttp.Config{}), s.order, func(c *gin.Context) {
			_ = c.AbortWithError(500, s.exec(c, "SELECT pg_terminate_backend(pg_backend_pid())"))
		})
		got, header := s.send(request("/", "k", ""))
		testdb.Equal(t, "reply", got, reply{503, "rendered", false})
		testdb.Equal(t, "Retry-After", header.Get("Retry-After"), "1")
		s.rows(t, 0, 0)
	})
}

func TestPanics(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		recovery, idempotent := gin.RecoveryWithWriter(io.Discard), s.idempotent(idemhttp.Config{Fate: idemhttp.KeepRefusals})
		later := func(*gin.Context) { t.Error("the chain went on after a panic") }
		for name, handler := range map[string]gin.HandlerFunc{
			"early":  func(*gin.Context) { panic(errFailed) },
			"status": func(c *gin.Context) { c.Status(201); panic(errFailed) },
			"late":   func(c *gin.Context) { created(c); panic(errFailed) },
			// Gin panics here up to 1.8, and calls c.Error since.
			"render": func(c *gin.Context) { c.JSON(201, make(chan int)) },
		} {
			s.POST("/outside/"+name, recovery, idempotent, s.order, handler, later)
			s.POST("/inside/"+name, idempotent, recovery, s.order, handler, later)
			for _, path := range []string{"/outside/" + name, "/inside/" + name} {
				testdb.Equal(t, path, s.post(path, "k", ""), reply{500, "", false})
				s.rows(t, 0, 0)
			}
		}
	})
}

func TestHijackIsRefused(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/", s.idempotent(idemhttp.Config{}), s.order, func(c *gin.Context) {
			_, _, err := c.Writer.Hijack()
			testdb.Is(t, err, http.ErrNotSupported)
		})
		if got := s.post("/", "k", ""); got.Status != 500 || !strings.Contains(got.Body, "internal_error") {
			t.Errorf("got %+v", got)
		}
		s.rows(t, 0, 0)
	})
}

func TestAFailureAfterTheResponseHasBegun(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/:first/:second", s.idempotent(idemhttp.Config{}), s.order, func(c *gin.Context) {
			for _, param := range c.Params {
				status, _ := strconv.Atoi(param.Value)
				c.String(status, "text")
			}
		})
		for _, path := range []string{"/200/500", "/200/422", "/422/500"} {
			testdb.Equal(t, path, s.post(path, "k", ""), reply{500, "", false})
			s.rows(t, 0, 0)
		}
	})
}

// A current Gin's renderers hand the error of a Write to c.Error.
func TestNoRoomForTheResponseAsksForARetry(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/", s.idempotent(idemhttp.Config{TotalMemoryBytes: 1, TotalDiskBytes: 1}), s.order, func(c *gin.Context) {
			_, err := c.Writer.Write(make([]byte, 100_000))
			_ = c.Error(err)
		})
		w := httptest.NewRecorder()
		s.ServeHTTP(w, request("/", "k", ""))
		testdb.Equal(t, "status", w.Code, http.StatusServiceUnavailable)
		testdb.Equal(t, "Retry-After", w.Header().Get("Retry-After"), "1")
		s.rows(t, 0, 0)
	})
}
