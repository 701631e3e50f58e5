// Minimal is the program of the README. It needs DATABASE_URL.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

func main() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	check(err)
	_, err = pool.Exec(ctx, "CREATE TABLE IF NOT EXISTS teas (id bigserial, name text)")
	check(err)

	check(migrations.Up(ctx, pool)) // creates pgidem's table
	go func() { check(pgidem.PurgeEvery(ctx, pool, time.Minute)) }()

	key := pgidem.Key{Scope: "acme", Operation: "order tea", Value: "8e03978e"}
	for _, name := range []string{"green", "green", "black"} {
		res, err := pgidem.Run(ctx, pool, key, []byte(name), func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
			err = tx.QueryRow(ctx, "INSERT INTO teas (name) VALUES ($1) RETURNING id", name).Scan(&id)
			return id, err
		})
		fmt.Println(res.Value, res.Replayed, err)
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
