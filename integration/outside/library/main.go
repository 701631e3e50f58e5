// Library is the service that .ci/outside copies into an empty module.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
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

	runs := 0
	for range 2 {
		res, err := pgidem.Run(ctx, pool, pgidem.Key{Value: fmt.Sprint(os.Getpid())}, nil,
			func(context.Context, pgx.Tx) (int, error) {
				runs++
				return runs, nil
			})
		if err != nil {
			return err
		}
		fmt.Println("result:", res.Value, "replayed:", res.Replayed)
	}
	if runs != 1 {
		return errors.New("the work did not run exactly once")
	}

	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: idemhttp.SingleTenant})
	if err != nil {
		return err
	}
	db, served := pgidem.NewDB(pool), 0
	handler := idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		served++
		if _, err := db.Exec(r.Context(), "SELECT 1"); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
	}))
	for range 2 {
		r, w := httptest.NewRequest(http.MethodPost, "/", nil), httptest.NewRecorder()
		r.Header.Set("Idempotency-Key", fmt.Sprint(os.Getpid()))
		if handler.ServeHTTP(w, r); w.Code != http.StatusCreated {
			return fmt.Errorf("status %d: %s", w.Code, w.Body)
		}
	}
	if served != 1 {
		return errors.New("the handler did not run exactly once")
	}
	return nil
}
