package pgidem_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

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
	return res.Value, tx.Commit(context.WithoutCancel(ctx)) // the order and its record commit together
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
		res, err := pgidem.Run(ctx, pool, key, []byte("tea"), func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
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
	if _, err := pgidem.Run(ctx, pool, pgidem.Key{Value: "brief"}, []byte("tea"), nothing, pgidem.WithTTL(1)); err != nil {
		panic(err)
	}
	fmt.Println(pgidem.Purge(ctx, pool))
	// Output: 1 <nil>
}

func ExampleNewDB() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()

	db := pgidem.NewDB(pool) // what the repository holds
	key := pgidem.Key{Scope: "acme", Operation: "create order", Value: "8e03978e"}
	for _, failure := range []error{errors.New("card declined"), nil, nil} {
		res, err := pgidem.Run(ctx, pool, key, []byte("tea"), func(ctx context.Context, _ pgx.Tx) (string, error) {
			// ctx leads db to the transaction, so a failure undoes the INSERT.
			_, err := db.Exec(ctx, "INSERT INTO orders (item) VALUES ('tea')")
			return "created", errors.Join(err, failure)
		})
		fmt.Println(res.Replayed, err, items(pool))
	}
	// Output:
	// false card declined []
	// false <nil> [tea]
	// true <nil> [tea]
}

func ExampleDetach() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()

	db := pgidem.NewDB(pool)
	key := pgidem.Key{Scope: "acme", Operation: "create order", Value: "8e03978e"}
	_, err := pgidem.Run(ctx, pool, key, []byte("tea"), func(ctx context.Context, _ pgx.Tx) (string, error) {
		_, undone := db.Exec(ctx, "INSERT INTO orders (item) VALUES ('tea')")
		_, kept := db.Exec(pgidem.Detach(ctx), "INSERT INTO orders (item) VALUES ('audit')")
		return "", errors.Join(undone, kept, errors.New("card declined"))
	})
	fmt.Println(err, items(pool))
	// Output: card declined [audit]
}

func ExampleDoBatch() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()

	message := func(id, body string) pgidem.Item {
		return pgidem.Item{Key: pgidem.Key{Operation: "order queue", Value: id}, Fingerprint: []byte(body)}
	}
	batch := []pgidem.Item{message("m1", "tea"), message("m2", "cake"), message("m1", "tea"), message("m2", "scone")}
	err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		results, err := pgidem.DoBatch(ctx, tx, batch, func(ctx context.Context, tx pgx.Tx, fresh []int) ([]int64, error) {
			ids := make([]int64, len(fresh))
			for n, i := range fresh {
				row := tx.QueryRow(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING id", string(batch[i].Fingerprint))
				if err := row.Scan(&ids[n]); err != nil {
					return nil, err
				}
			}
			return ids, nil
		})
		for _, res := range results {
			fmt.Println(res.Value, res.Replayed, res.Err)
		}
		return err
	})
	fmt.Println(err, items(pool))
	// Output:
	// 1 false <nil>
	// 2 false <nil>
	// 1 true <nil>
	// 0 false pgidem: this key was used with a different fingerprint
	// <nil> [tea cake]
}

func ExampleWithGracePeriod() {
	pool, done := testdb.ForExample()
	defer done()

	ctx, hangUp := context.WithCancel(context.Background())
	defer hangUp()
	create := func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
		hangUp() // the client gives up, and the work goes on
		err = tx.QueryRow(ctx, "INSERT INTO orders (item) VALUES ('tea') RETURNING id").Scan(&id)
		return id, err
	}
	key := pgidem.Key{Scope: "acme", Operation: "create order", Value: "8e03978e"}
	first, err := pgidem.Run(ctx, pool, key, []byte("tea"), create, pgidem.WithGracePeriod(time.Minute))
	fmt.Println(first.Value, first.Replayed, err)

	retry, err := pgidem.Run(context.Background(), pool, key, []byte("tea"), create)
	fmt.Println(retry.Value, retry.Replayed, err)
	// Output:
	// 1 false <nil>
	// 1 true <nil>
}

// A result that JSON would change is refused before the commit.
func ExampleRun_unexportedField() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()

	type receipt struct{ id int64 } // JSON drops the field, so a replay would have id 0
	key := pgidem.Key{Scope: "acme", Operation: "create order", Value: "8e03978e"}
	_, err := pgidem.Run(ctx, pool, key, []byte("tea"), func(ctx context.Context, tx pgx.Tx) (r receipt, err error) {
		err = tx.QueryRow(ctx, "INSERT INTO orders (item) VALUES ('tea') RETURNING id").Scan(&r.id)
		return r, err
	})
	fmt.Println(err)
	fmt.Println(items(pool))
	// Output:
	// pgidem: the result does not survive storage: result.id: JSON leaves out an unexported field; export it, tag it json:"-", or pass WithCodec (not for a Step or a Call)
	// []
}

func ExampleWithStrictResults() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()

	type receipt struct{ ID, Cents int64 }
	key := pgidem.Key{Scope: "acme", Operation: "create order", Value: "8e03978e"}
	_, err := pgidem.Run(ctx, pool, key, []byte("tea"), func(context.Context, pgx.Tx) (receipt, error) {
		return receipt{ID: 1, Cents: 450}, nil
	})
	fmt.Println(err)

	// The next release has no field for Cents.
	type shortReceipt struct{ ID int64 }
	create := func(context.Context, pgx.Tx) (shortReceipt, error) { return shortReceipt{ID: 2}, nil }
	retry, err := pgidem.Run(ctx, pool, key, []byte("tea"), create)
	fmt.Println(retry.Value, err)
	_, err = pgidem.Run(ctx, pool, key, []byte("tea"), create, pgidem.WithStrictResults())
	fmt.Println(errors.Is(err, pgidem.ErrUnreadableResult))
	// Output:
	// <nil>
	// {1} <nil>
	// true
}

// items lists the committed orders.
func items(pool *pgxpool.Pool) (all []string) {
	if err := pool.QueryRow(context.Background(), "SELECT array_agg(item ORDER BY id) FROM orders").Scan(&all); err != nil {
		panic(err)
	}
	return all
}

// A Commit on DB only releases a savepoint, so the mutex around it has to wait for the real one.
func ExampleAfterAttempt() {
	pool, done := testdb.ForExample()
	defer done()
	db := pgidem.NewDB(pool)

	var mu sync.Mutex
	addOrder := func(ctx context.Context) error {
		mu.Lock()
		defer pgidem.AfterAttempt(ctx, func(context.Context, error) { mu.Unlock() })
		_, err := db.Exec(ctx, "INSERT INTO orders (item) SELECT 'tea ' || count(*) FROM orders")
		return err
	}
	_, err := pgidem.Run(context.Background(), pool, pgidem.Key{Value: "8e03978e"}, nil, func(ctx context.Context, _ pgx.Tx) (bool, error) {
		err := addOrder(ctx)
		fmt.Println("free before the commit:", mu.TryLock())
		return true, err
	})
	fmt.Println("free after it:", mu.TryLock(), err)
	// Output:
	// free before the commit: false
	// free after it: true <nil>
}
