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

type userKey struct{}

// authenticate stands for your own authentication, which puts the user's id in the context.
func authenticate(next http.Handler) http.Handler {
	users := map[string]string{"Bearer token-1": "user-1", "Bearer token-2": "user-2"}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id, ok := users[r.Header.Get("Authorization")]
		if !ok {
			http.Error(w, "unknown token", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), userKey{}, id)))
	})
}

func userID(r *http.Request) (string, error) {
	id, _ := r.Context().Value(userKey{}).(string)
	return id, nil // an empty scope gets a 500
}

func protect(ctx context.Context, pool *pgxpool.Pool) http.Handler {
	must(migrations.Up(ctx, pool))
	go func() { must(pgidem.PurgeEvery(ctx, pool, time.Minute)) }()

	mux := http.NewServeMux()
	mux.HandleFunc("POST /orders", orders{db: pgidem.NewDB(pool)}.create)

	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: userID})
	must(err)
	return authenticate(idempotent(mux))
}

func main() {
	ctx := context.Background()
	must(http.ListenAndServe("localhost:8080", protect(ctx, connect(ctx))))
}

func connect(ctx context.Context) *pgxpool.Pool {
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	must(err)
	_, err = pool.Exec(ctx, "CREATE TABLE IF NOT EXISTS tea_orders (id bigserial PRIMARY KEY, item text)")
	must(err)
	return pool
}

func must(err error) {
	if err != nil {
		log.Panic(err)
	}
}
