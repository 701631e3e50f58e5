// Tutorial is the service of docs/getting-started.md. It needs DATABASE_URL.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type orders struct{ db *pgidem.DB } // in place of *pgxpool.Pool

func (o orders) create(w http.ResponseWriter, r *http.Request) {
	var id int64
	row := o.db.QueryRow(r.Context(), "INSERT INTO tea_orders (item) VALUES ($1) RETURNING id", r.FormValue("item"))
	if err := row.Scan(&id); err != nil {
		http.Error(w, "could not create the order", http.StatusInternalServerError)
		return
	}
	fmt.Fprintln(w, "order", id)
}

func service(ctx context.Context) (http.Handler, *pgxpool.Pool) {
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	must(err)
	_, err = pool.Exec(ctx, "CREATE TABLE IF NOT EXISTS tea_orders (id bigserial PRIMARY KEY, item text)")
	must(err)
	must(migrations.Up(ctx, pool))

	mux := http.NewServeMux()
	mux.HandleFunc("POST /orders", orders{pgidem.NewDB(pool)}.create)
	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{
		// A client can forge a header. Take the real scope from your authentication.
		Scope: func(r *http.Request) (string, error) { return r.Header.Get("X-Tenant"), nil },
	})
	must(err)
	return idempotent(mux), pool
}

func must(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func main() {
	ctx := context.Background()
	handler, pool := service(ctx)
	go func() { must(pgidem.PurgeEvery(ctx, pool, time.Minute)) }()
	must(http.ListenAndServe("localhost:8080", handler))
}
