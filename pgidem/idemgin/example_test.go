package idemgin_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/gin-gonic/gin"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemgin"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func ExampleMiddleware() {
	pool, done := testdb.ForExample()
	defer done()
	db := pgidem.NewDB(pool)
	authenticate := func(c *gin.Context) { c.Set("user", "ann") }
	createOrder := func(c *gin.Context) {
		var id int64
		if err := db.QueryRow(c, "INSERT INTO orders (item) VALUES ('tea') RETURNING id").Scan(&id); err != nil {
			_ = c.AbortWithError(http.StatusInternalServerError, err)
			return
		}
		c.String(http.StatusCreated, "order %d", id)
	}
	engine := gin.New()

	idempotent, err := idemgin.Middleware(pool, idemhttp.Config{
		Scope: func(r *http.Request) (string, error) { return idemgin.Context(r).MustGet("user").(string), nil },
	})
	if err != nil {
		log.Panic(err)
	}
	api := engine.Group("/api", authenticate, idempotent)
	api.POST("/orders", createOrder)

	for range 2 {
		r, w := httptest.NewRequest(http.MethodPost, "/api/orders", nil), httptest.NewRecorder()
		r.Header.Set("Idempotency-Key", "k")
		engine.ServeHTTP(w, r)
		fmt.Println(w.Code, w.Body, w.Header()["Idempotent-Replayed"])
	}
	// Output:
	// 201 order 1 []
	// 201 order 1 [true]
}
