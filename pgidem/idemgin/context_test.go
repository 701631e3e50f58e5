package idemgin_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemgin"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

type valueKey struct{}

// contexts are what a handler may pass to its repository.
var contexts = []func(*gin.Context) context.Context{
	func(c *gin.Context) context.Context { return c },
	func(c *gin.Context) context.Context { return c.Copy() },
	func(c *gin.Context) context.Context { return c.Request.Context() },
	func(c *gin.Context) context.Context { return context.WithValue(c, valueKey{}, 1) },
	func(c *gin.Context) context.Context { return context.WithoutCancel(c.Copy()) },
}

func TestEveryContextJoins(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/:context/:status", s.idempotent(idemhttp.Config{}), func(c *gin.Context) {
			i, _ := strconv.Atoi(c.Param("context"))
			status, _ := strconv.Atoi(c.Param("status"))
			ctx, cancel := context.WithTimeout(contexts[i](c), time.Minute)
			defer cancel()
			s.insert(ctx)
			s.insert(contexts[i](c))
			c.Status(status)
		})
		for _, fallback := range []bool{false, true} {
			// The lowest Gin has no such field.
			if field := reflect.ValueOf(s.Engine).Elem().FieldByName("ContextWithFallback"); field.IsValid() {
				field.SetBool(fallback)
			}
			for i := range contexts {
				s.post(fmt.Sprintf("/%d/500", i), "k", "")
				s.rows(t, 0, 0)
				s.post(fmt.Sprintf("/%d/201", i), "k", "")
				s.rows(t, 2, 1)
			}
		}
	})
}

// Each key is sent three times at once, and the first run of every third fails after its write.
// Gin's few contexts are reused all the while.
func TestThreeHundredKeysMakeThreeHundredTransfers(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		const keys, clients = 300, 4
		var ran sync.Map
		s.POST("/transfers/:n", s.idempotent(idemhttp.Config{Options: []pgidem.Option{pgidem.WithWait(time.Minute)}}), func(c *gin.Context) {
			n, _ := strconv.Atoi(c.Param("n"))
			err := s.exec(contexts[n%len(contexts)](c), fmt.Sprintf("INSERT INTO orders (item) VALUES ('%d')", n))
			if _, again := ran.LoadOrStore(n, true); err != nil || !again && n%3 == 0 {
				c.Status(http.StatusInternalServerError)
				return
			}
			c.String(http.StatusCreated, "%d", n)
		})
		var all sync.WaitGroup
		for client := range clients {
			all.Go(func() {
				for n := client; n < keys; n += clients {
					var duplicates sync.WaitGroup
					key := strconv.Itoa(n)
					for range 3 {
						duplicates.Go(func() { s.post("/transfers/"+key, key, "") })
					}
					duplicates.Wait()
					testdb.Equal(t, "last retry", s.post("/transfers/"+key, key, ""), reply{201, key, true})
				}
			})
		}
		all.Wait()
		testdb.Equal(t, "distinct transfers", testdb.Value[int](t, s.pool, "SELECT count(DISTINCT item) FROM orders"), keys)
		s.rows(t, keys, keys)
	})
}

// The copy must not follow c to the request that c serves next.
func TestACopyOutlivesItsRequest(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		var kept *gin.Context
		s.Use(s.idempotent(idemhttp.Config{}))
		s.POST("/keep/:status", func(c *gin.Context) {
			kept = c.Copy()
			status, _ := strconv.Atoi(c.Param("status"))
			c.Status(status)
		})
		s.POST("/next", s.order, func(c *gin.Context) { c.String(500, "%t", s.exec(kept, insertOrder) == nil) })
		s.GET("/next", s.order)

		s.post("/keep/201", "k", "")
		testdb.Equal(t, "after a commit the copy writes", s.post("/next", "k", "").Body, "true")
		s.rows(t, 1, 1)
		s.post("/keep/500", "k", "")
		testdb.Equal(t, "after a rollback the copy writes", s.post("/next", "k", "").Body, "false")
		s.rows(t, 0, 0)

		r := request("/next", "", "")
		r.Method = http.MethodGet
		s.send(r)
		s.rows(t, 1, 0)
	})
}

// Finding the attempt reads c.Keys, which Gin 1.5 does not guard. That sets the lowest version.
func TestAGoroutineQueriesWhileTheHandlerSets(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/", s.idempotent(idemhttp.Config{}), func(c *gin.Context) {
			var group sync.WaitGroup
			group.Go(func() { s.insert(c) })
			c.Set("item", "tea")
			group.Wait()
		}, created)
		testdb.Equal(t, "reply", s.post("/", "k", ""), reply{201, "created", false})
		s.rows(t, 1, 1)
	})
}

func TestTheCoreTakesC(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		hooks := 0
		s.POST("/", s.idempotent(idemhttp.Config{}), s.order, func(c *gin.Context) {
			key, _ := idemhttp.Key(c)
			testdb.Must(t, pgidem.AfterCommit(c, func(ctx context.Context) {
				hooks++
				testdb.Rows(t, s.pool, 3, 1)
				s.insert(ctx)
			}))
			s.insert(pgidem.Detach(c))
			if c.Query("undo") != "" {
				testdb.Must(t, idemhttp.SetFate(c, idemhttp.RollBack))
			}
			c.String(http.StatusOK, key.Value)
		})
		testdb.Equal(t, "undone", s.post("/?undo=1", "k", ""), reply{200, "k", false})
		testdb.Rows(t, s.pool, 1, 0)
		testdb.Equal(t, "first", s.post("/", "k", ""), reply{200, "k", false})
		testdb.Equal(t, "retry", s.post("/", "k", ""), reply{200, "k", true})
		testdb.Equal(t, "hooks", hooks, 1)
		s.rows(t, 4, 1)
	})
}

func TestScopeReadsWhatAuthenticationSet(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/", func(c *gin.Context) { c.Set("user", c.GetHeader("User")) }, s.idempotent(idemhttp.Config{
			Scope: func(r *http.Request) (string, error) { return idemgin.Context(r).GetString("user"), nil },
		}), s.order, func(c *gin.Context) { c.String(http.StatusOK, c.GetString("user")) })
		for i, user := range []string{"ann", "bob", "ann", "bob"} {
			r := request("/", "k", "")
			r.Header.Set("User", user)
			got, _ := s.send(r)
			testdb.Equal(t, user, got, reply{200, user, i >= 2})
		}
		s.rows(t, 2, 2)
		if idemgin.Context(request("/", "", "")) != nil {
			t.Error("a request from elsewhere has a Gin context")
		}
	})
}

func TestTwice(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		deriveFromC := func(c *gin.Context) { c.Request = c.Request.WithContext(context.WithValue(c, valueKey{}, 1)) }
		s.Use(s.idempotent(idemhttp.Config{}), deriveFromC, s.idempotent(idemhttp.Config{}), s.order)
		s.POST("/fail", func(c *gin.Context) { _ = c.Error(errFailed) })
		s.POST("/", created)
		testdb.Equal(t, "failure", s.post("/fail", "k", "").Status, 500)
		testdb.Equal(t, "first", s.post("/", "k", ""), reply{201, "created", false})
		testdb.Equal(t, "retry", s.post("/", "k", ""), reply{201, "created", true})
		s.rows(t, 1, 1)
	})
}

func TestInATestsTransaction(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		s.POST("/", s.idempotent(idemhttp.Config{SkipKeyless: true}), s.order, created)
		ctx := s.testTx()
		for i, key := range []string{"", "k", "k"} {
			got, _ := s.send(request("/", key, "").WithContext(ctx))
			testdb.Equal(t, "reply", got, reply{201, "created", i == 2})
		}
		testdb.Rows(t, s.pool, 0, 0)
	})
}

// From Gin 1.8, c.Done reads c.Request, which the middleware puts back. This needs -race to fail.
func TestNothingReadsCAfterAQuery(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	db, engine := idemsql.NewDB(stdlib.OpenDB(*pool.Config().ConnConfig)), gin.New()
	defer db.Close()
	idempotent, err := idemgin.MiddlewareSQL(db, idemhttp.Config{Scope: idemhttp.SingleTenant})
	testdb.Must(t, err)
	engine.POST("/", idempotent, func(c *gin.Context) {
		testdb.Is(t, db.QueryRowContext(c, insertOrder+" RETURNING id").Scan(new(int)), nil)
	})
	const requests = 100
	for i := range requests {
		engine.ServeHTTP(httptest.NewRecorder(), request("/", fmt.Sprint(i), ""))
	}
	testdb.Rows(t, pool, requests, requests)
}

func TestAHandlerThatTimeoutHandlerAbandonsCannotWrite(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, s *service) {
		ctx, expire := context.WithCancel(t.Context())
		answered, served := make(chan struct{}), make(chan struct{})
		noGrace := idemhttp.Config{Options: []pgidem.Option{pgidem.WithGracePeriod(0)}} // so that ctx stands for the deadline
		s.POST("/", func(c *gin.Context) { c.Next(); close(served) }, s.idempotent(noGrace), func(c *gin.Context) {
			expire()
			<-answered
			if err := s.exec(c, insertOrder); err == nil && c.Request.Context().Err() == nil {
				created(c)
			}
		})
		http.TimeoutHandler(s, time.Minute, "").ServeHTTP(httptest.NewRecorder(), request("/", "k", "").WithContext(ctx))
		close(answered)
		<-served
		s.rows(t, 0, 0)
	})
}
