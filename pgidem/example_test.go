package pgidem_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func createOrder(ctx context.Context, pool *pgxpool.Pool, tenant, idemKey, item string) (int64, error) {
	tx, err := pool.Begin(ctx)
	if err != nil {
		return 0, err
	}
	defer tx.Rollback(ctx)

	key := pgidem.Key{Scope: tenant, Operation: "create order", Value: idemKey}
	res, err := pgidem.Do(ctx, tx, key, []byte(item), func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
		err = tx.QueryRow(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING id", item).Scan(&id)
		return id, err
	})
	if err != nil {
		return 0, err // pgidem.ErrInFlight, pgidem.ErrMismatch, or your own
	}
	return res.Value, tx.Commit(ctx) // the order and its record commit together
}

func ExampleDo() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()

	fmt.Println(createOrder(ctx, pool, "acme", "8e03978e", "tea"))
	fmt.Println(createOrder(ctx, pool, "acme", "8e03978e", "tea"))
	_, err := createOrder(ctx, pool, "acme", "8e03978e", "coffee")
	fmt.Println(errors.Is(err, pgidem.ErrMismatch))
	// Output:
	// 1 <nil>
	// 1 <nil>
	// true
}

func ExampleRun() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()

	key := pgidem.Key{Scope: "acme", Operation: "create order", Value: "8e03978e"}
	for range 2 {
		res, err := pgidem.Run(ctx, pool, key, nil, func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
			err = tx.QueryRow(ctx, "INSERT INTO orders (item) VALUES ('tea') RETURNING id").Scan(&id)
			return id, err
		}, pgidem.WithIsolation(pgx.Serializable))
		fmt.Println(res.Value, res.Replayed, err)
	}
	// Output:
	// 1 false <nil>
	// 1 true <nil>
}

func ExamplePurge() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()

	nothing := func(context.Context, pgx.Tx) ([]byte, error) { return nil, nil }
	if _, err := pgidem.Run(ctx, pool, pgidem.Key{Value: "brief"}, nil, nothing, pgidem.WithTTL(1)); err != nil {
		panic(err)
	}
	fmt.Println(pgidem.Purge(ctx, pool))
	// Output: 1 <nil>
}
