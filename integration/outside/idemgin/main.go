//go:build ignore

// This is the Gin service that .ci/outside copies into an empty module. The build
// tag keeps Gin out of this one.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/gin-gonic/gin"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemgin"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

// transactionID answers differently each time that it runs, and fails unless c leads to a transaction.
func transactionID(db *pgidem.DB) gin.HandlerFunc {
	return func(c *gin.Context) {
		var first, second int64
		err := errors.Join(db.QueryRow(c, "SELECT txid_current()").Scan(&first), db.QueryRow(c, "SELECT txid_current()").Scan(&second))
		if err != nil || first != second {
			c.String(http.StatusInternalServerError, "transactions %d and %d: %v", first, second, err)
			return
		}
		c.String(http.StatusCreated, "%d", first)
	}
}

func run(ctx context.Context) error {
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		return err
	}
	defer pool.Close()
	if err := migrations.Up(ctx, pool); err != nil {
		return err
	}
	idempotent, err := idemgin.Middleware(pool, idemhttp.Config{Scope: idemhttp.SingleTenant})
	if err != nil {
		return err
	}
	gin.SetMode(gin.ReleaseMode)
	engine := gin.New()
	engine.POST("/", idempotent, transactionID(pgidem.NewDB(pool)))

	var ids [2]string
	for i := range ids {
		r, w := httptest.NewRequest(http.MethodPost, "/", nil), httptest.NewRecorder()
		r.Header.Set("Idempotency-Key", fmt.Sprint(os.Getpid()))
		engine.ServeHTTP(w, r)
		if ids[i] = w.Body.String(); w.Code != http.StatusCreated {
			return fmt.Errorf("status %d: %s", w.Code, ids[i])
		}
	}
	fmt.Println("idemgin results on Gin", gin.Version+":", ids)
	if ids[0] != ids[1] {
		return errors.New("the work ran twice")
	}
	return nil
}
