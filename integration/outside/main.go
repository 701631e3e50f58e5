// Outside is the service that .ci/outside copies into an empty module.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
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
	return nil
}
