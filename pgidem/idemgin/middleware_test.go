package idemgin_test

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/gin-gonic/gin/binding"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemgin"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func TestInvalidArguments(t *testing.T) {
	t.Parallel()
	_, err := idemgin.Middleware(nil, idemhttp.Config{Scope: idemhttp.SingleTenant})
	testdb.Says(t, err, "pool is nil")
	_, err = idemgin.MiddlewareSQL(nil, idemhttp.Config{Scope: idemhttp.SingleTenant})
	testdb.Says(t, err, "pool is nil")
	_, err = idemgin.Middleware(testdb.New(t), idemhttp.Config{})
	testdb.Says(t, err, "no Config.Scope")
}

func TestTheResponseIsSealed(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/", s.idempotent(idemhttp.Config{}), s.order, created)
		s.post("/", "k", "")
		testdb.Equal(t, "under the seal", strings.HasSuffix(testdb.Unsealed(t, s.pool, "k"), "created"), true)
	})
}

func TestStepsTakeGinsContext(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		status, calls := http.StatusBadGateway, 0
		s.POST("/", s.idempotent(idemhttp.Config{}), func(c *gin.Context) {
			_, err := pgidem.Step(c, "reserve", func(ctx context.Context) (int, error) { s.insert(ctx); s.insert(c); return 0, nil })
			testdb.Is(t, err, nil)
			_, err = pgidem.Call(c, "charge", func(context.Context, string) (int, error) { calls++; return 0, nil })
			testdb.Is(t, err, nil)
			s.insert(c)
			c.Status(status)
		})
		testdb.Equal(t, "a failure", s.post("/", "k", "").Status, status)
		testdb.Rows(t, s.pool, 2, 1)
		testdb.Equal(t, "a failure with no key", s.post("/", "", "").Status, status)
		testdb.Rows(t, s.pool, 4, 1)
		status = http.StatusNoContent
		testdb.Equal(t, "the retry", s.post("/", "k", "").Status, status)
		testdb.Equal(t, "with no key", s.post("/", "", "").Status, status)
		testdb.Rows(t, s.pool, 8, 1)
		testdb.Equal(t, "calls", calls, 3)
	})
}

func TestOuterMiddlewareAudits(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		testdb.Exec(t, s.pool, "CREATE TABLE audit ()")
		var status, size, runs, later, requests int
		audit := func(c *gin.Context) {
			c.Next()
			status, size = c.Writer.Status(), max(c.Writer.Size(), 0)
			for _, of := range contexts {
				testdb.Must(t, s.exec(of(c), "INSERT INTO audit DEFAULT VALUES"))
			}
		}
		check := func(what, key, body string, want int) {
			t.Helper()
			got := s.post("/", key, body)
			requests++
			testdb.Equal(t, what+": [sent, seen, size]", []int{got.Status, status, size}, []int{want, want, len(got.Body)})
			testdb.Equal(t, what+": audit rows", testdb.Value[int](t, s.pool, "SELECT count(*) FROM audit"), requests*len(contexts))
		}
		s.POST("/", audit, gin.RecoveryWithWriter(io.Discard), s.idempotent(idemhttp.Config{RequireKey: true}), s.order, func(c *gin.Context) {
			runs++
			switch body, _ := c.GetRawData(); string(body) {
			case "refuse":
				c.AbortWithStatusJSON(403, "no")
			case "error":
				_ = c.Error(errFailed)
				c.Abort()
			case "panic":
				panic(errFailed)
			default:
				check("in flight", "k", "", 409)
				created(c)
			}
		}, func(*gin.Context) { later++ })

		check("refusal", "k", "refuse", 403)
		check("error", "k", "error", 500)
		check("panic", "k", "panic", 500)
		check("success", "k", "", 201)
		check("replay", "k", "", 201)
		check("mismatch", "k", "other", 409)
		check("no key", "", "", 400)
		testdb.Equal(t, "[runs, runs of the later handler]", []int{runs, later}, []int{4, 1})
		s.rows(t, 2, 1) // the refusal has kept its write
	})
}

// Each response must be what Gin alone sends: with no key, the first time and on replay.
func TestResponses(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		var outer gin.ResponseWriter
		s.Use(func(c *gin.Context) {
			outer = c.Writer
			c.Header("Vary", "Origin")
			c.Header("X-Dropped", "1")
		})
		for name, handler := range map[string]gin.HandlerFunc{
			"204":      func(c *gin.Context) { c.Status(204) },
			"204-JSON": func(c *gin.Context) { c.JSON(204, "dropped") },
			"silent":   func(c *gin.Context) { c.Header("Location", "/1") },
			"changed":  func(c *gin.Context) { c.Status(500); c.Status(202); c.Header("Location", "/1") },
			"JSON":     func(c *gin.Context) { c.JSON(201, gin.H{"id": 1}); c.Header("X-Late", "1") },
			"redirect": func(c *gin.Context) { c.Redirect(303, "/1") },
			"reader": func(c *gin.Context) {
				c.DataFromReader(200, 3, "text/csv", strings.NewReader("a,b"), map[string]string{})
			},
			"events":  func(c *gin.Context) { c.SSEvent("a", 1); c.Writer.Flush(); c.SSEvent("b", 2) },
			"headers": func(c *gin.Context) { c.Writer.Header().Add("Vary", "Accept"); c.Header("X-Dropped", ""); created(c) },
			"session": func(c *gin.Context) { outer.Header().Set("X-Session", "1"); created(c) },
			"state": func(c *gin.Context) {
				c.String(201, "%d %d %t", c.Writer.Status(), c.Writer.Size(), c.Writer.Written())
				c.String(202, "%d %d %t", c.Writer.Status(), c.Writer.Size(), c.Writer.Written())
			},
		} {
			s.POST("/plain/"+name, handler)
			s.POST("/covered/"+name, s.idempotent(idemhttp.Config{}), s.order, handler)
			want, wantHeader := s.send(request("/plain/"+name, "k", ""))
			for i, key := range []string{"", "k", "k"} {
				want.Replayed = i == 2
				got, header := s.send(request("/covered/"+name, key, ""))
				header.Del("Idempotent-Replayed")
				for key, values := range header {
					if len(values) == 0 { // net/http sends none
						delete(header, key)
					}
				}
				testdb.Equal(t, name, got, want)
				testdb.Equal(t, name, header, wantHeader)
			}
			s.rows(t, 2, 1)
		}
	})
}

func TestUnknownRoutes(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.Use(s.idempotent(idemhttp.Config{}))
		s.POST("/known", created)
		testdb.Equal(t, "reply", s.post("/unknown", "k", ""), reply{404, "404 page not found", false})
		s.rows(t, 0, 0)
	})
}

func TestWithNoKeyByDefault(t *testing.T) { testWithNoKey(t, idemhttp.Config{}) }
func TestSkipKeyless(t *testing.T)        { testWithNoKey(t, idemhttp.Config{SkipKeyless: true}) }

func testWithNoKey(t *testing.T, cfg idemhttp.Config) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		var (
			before  *http.Request
			body    io.ReadCloser
			writer  gin.ResponseWriter
			proceed = make(chan struct{})
			done    = make(chan struct{}, 1)
		)
		s.Use(func(c *gin.Context) {
			defer func() { done <- struct{}{} }()
			before, body, writer = c.Request, c.Request.Body, c.Writer
			c.Next()
		}, render, s.idempotent(cfg), s.order, func(c *gin.Context) {
			if changed := c.Request != before || c.Request.Body != body || c.Writer != writer || len(c.Keys) > 0; changed && cfg.SkipKeyless {
				t.Error("the handler's context was changed")
			}
		})
		s.Any("/stream", func(c *gin.Context) {
			c.String(200, "first\n")
			c.Writer.Flush()
			<-proceed
		})
		s.Any("/hijack", func(c *gin.Context) {
			conn, _, err := c.Writer.Hijack()
			if err != nil {
				t.Error(err)
				return
			}
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n\r\nhijacked\n")
		})
		s.Any("/error", func(c *gin.Context) { c.Status(204); _ = c.Error(errFailed) })
		server := httptest.NewServer(s)
		defer server.Close()

		for method, header := range map[string]http.Header{"POST": {}, "GET": {"Idempotency-Key": {"k"}}} {
			for path, want := range map[string]string{"/stream": "first\n", "/hijack": "hijacked\n", "/error": "rendered"} {
				r, err := http.NewRequestWithContext(t.Context(), method, server.URL+path, strings.NewReader("body"))
				testdb.Must(t, err)
				r.Header = header
				response, err := server.Client().Do(r)
				testdb.Must(t, err)
				line, _ := bufio.NewReader(response.Body).ReadString('\n')
				testdb.Equal(t, method+" "+path, line, want)
				s.rows(t, 1, 0)
				if path == "/stream" {
					proceed <- struct{}{}
				}
				<-done
				response.Body.Close()
			}
		}
		testdb.Equal(t, "log", s.log.String(), "")
	})
}

func TestWithNoKeyTxBeginsTheTransaction(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		takeTx := func(c *gin.Context) {
			c.Header("Location", "/1")
			testdb.Equal(t, "just one driver has a Tx", idemhttp.Tx(c) != nil, idemsql.Tx(c) == nil)
		}
		s.Use(s.idempotent(idemhttp.Config{}), takeTx, s.order)
		s.POST("/refuse", func(c *gin.Context) { c.String(403, "no") })
		s.POST("/error", func(c *gin.Context) { _ = c.Error(errFailed) })
		s.POST("/", created, func(*gin.Context) { testdb.Rows(t, s.pool, 0, 0) })
		testdb.Equal(t, "refusal", s.post("/refuse", "", ""), reply{403, "no", false})
		testdb.Equal(t, "error", s.post("/error", "", ""), reply{500, "", false})
		got, header := s.send(request("/", "", ""))
		testdb.Equal(t, "success", got, reply{201, "created", false})
		testdb.Equal(t, "Location", header["Location"], []string{"/1"})
		s.rows(t, 1, 0)
	})
}

func TestBodies(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		var order struct{ Item string }
		bind := func(c *gin.Context) { testdb.Must(t, c.ShouldBindBodyWith(&order, binding.JSON)) }
		putBack := func(c *gin.Context) {
			c.Request.Body = io.NopCloser(strings.NewReader(string(c.MustGet(gin.BodyBytesKey).([]byte))))
		}
		answer := func(c *gin.Context) { c.String(201, order.Item) }
		idempotent := s.idempotent(idemhttp.Config{})
		s.POST("/inside", idempotent, s.order, bind, bind, answer)
		s.POST("/outside", bind, idempotent, s.order, bind, answer)
		s.POST("/put-back", bind, putBack, idempotent, s.order, func(c *gin.Context) { testdb.Must(t, c.ShouldBindJSON(&order)) }, answer)
		for _, path := range []string{"/inside", "/outside", "/put-back"} {
			testdb.Equal(t, path, s.post(path, "k", `{"Item":"tea"}`), reply{201, "tea", false})
			testdb.Equal(t, path, s.post(path, "k", `{"Item":"tea"}`), reply{201, "tea", true})
			testdb.Equal(t, path, s.post(path, "k", `{"Item":"rum"}`).Status, 409)
			s.rows(t, 1, 1)
		}
	})
}

func TestAKeyInTheForm(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		var audited string
		s.POST("/", func(c *gin.Context) {
			c.Next()
			audited = c.Request.PostForm.Get("item")
		}, s.idempotent(idemhttp.Config{
			SkipKeyless: true,
			Key:         func(r *http.Request) (string, error) { return r.PostFormValue("key"), nil },
		}), s.order, func(c *gin.Context) { c.String(201, c.PostForm("item")) })
		for i, form := range []string{"item=tea", "item=tea", "item=tea&key=k", "item=tea&key=k"} {
			r := request("/", "", form)
			r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
			got, _ := s.send(r)
			testdb.Equal(t, form, got, reply{201, "tea", i == 3})
			if !got.Replayed {
				testdb.Equal(t, "what outer middleware sees", audited, "tea")
			}
		}
		s.rows(t, 3, 1)
	})
}

func TestTheRouteIsNamed(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		var routes []string
		s.Use(s.idempotent(idemhttp.Config{Options: []pgidem.Option{
			pgidem.WithObserver(func(_ context.Context, event pgidem.Event) { routes = append(routes, event.Route) }),
		}}))
		s.Group("/v1").POST("/orders/:id", created)
		s.post("/v1/orders/1", "k", "")
		s.post("/v1/orders/1", "k", "")
		s.post("/v1/orders/2", `"`, "")
		const route = "POST /v1/orders/:id"
		testdb.Equal(t, "events", routes, []string{route, route, route})
		testdb.Equal(t, "warnings of an unused transaction", s.log.Count(`route="`+route+`"`), 1)
	})
}
