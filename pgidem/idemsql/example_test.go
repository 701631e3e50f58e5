package idemsql_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// open returns a migrated database with an empty table of orders.
func open() (db *sql.DB, done func()) {
	pool, drop := testdb.ForExample()
	db = stdlib.OpenDBFromPool(pool)
	return db, func() {
		db.Close()
		drop()
	}
}

func ExampleDo() {
	ctx := context.Background()
	db, done := open()
	defer done()

	key := pgidem.Key{Scope: "acme", Operation: "create order", Value: "8e03978e"}
	createOrder := func(item string) (int64, error) {
		tx, err := db.BeginTx(context.WithoutCancel(ctx), nil)
		if err != nil {
			return 0, err
		}
		defer tx.Rollback()
		res, err := idemsql.Do(ctx, tx, key, []byte(item), func(ctx context.Context, tx *sql.Tx) (id int64, err error) {
			err = tx.QueryRowContext(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING id", item).Scan(&id)
			return id, err
		})
		if err != nil {
			return 0, err
		}
		return res.Value, tx.Commit()
	}
	fmt.Println(createOrder("tea"))
	fmt.Println(createOrder("tea"))
	fmt.Println(createOrder("coffee"))
	// Output:
	// 1 <nil>
	// 1 <nil>
	// 0 pgidem: this key was used with a different fingerprint
}

func ExampleRun() {
	ctx := context.Background()
	db, done := open()
	defer done()

	key := pgidem.Key{Scope: "acme", Operation: "create order", Value: "8e03978e"}
	for range 2 {
		res, err := idemsql.Run(ctx, db, key, []byte("tea"), func(ctx context.Context, tx *sql.Tx) (id int64, err error) {
			err = tx.QueryRowContext(ctx, "INSERT INTO orders (item) VALUES ('tea') RETURNING id").Scan(&id)
			return id, err
		})
		fmt.Println(res.Value, res.Replayed, err)
	}
	// Output:
	// 1 false <nil>
	// 1 true <nil>
}

func ExampleDoBatch() {
	ctx := context.Background()
	db, done := open()
	defer done()

	message := func(id, body string) pgidem.Item {
		return pgidem.Item{Key: pgidem.Key{Operation: "order queue", Value: id}, Fingerprint: []byte(body)}
	}
	batch := []pgidem.Item{message("m1", "tea"), message("m2", "cake"), message("m1", "tea")}
	tx, err := db.BeginTx(context.WithoutCancel(ctx), nil)
	if err != nil {
		panic(err)
	}
	defer tx.Rollback()
	results, err := idemsql.DoBatch(ctx, tx, batch, func(ctx context.Context, tx *sql.Tx, fresh []int) ([]int64, error) {
		ids := make([]int64, len(fresh))
		for n, i := range fresh {
			row := tx.QueryRowContext(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING id", string(batch[i].Fingerprint))
			if err := row.Scan(&ids[n]); err != nil {
				return nil, err
			}
		}
		return ids, nil
	})
	if err == nil {
		err = tx.Commit()
	}
	if err != nil {
		panic(err)
	}
	for _, res := range results {
		fmt.Println(res.Value, res.Replayed, res.Err)
	}
	// Output:
	// 1 false <nil>
	// 2 false <nil>
	// 1 true <nil>
}

func ExampleNewDB() {
	ctx := context.Background()
	pool, done := open()
	defer done()

	db := idemsql.NewDB(pool) // what the repository holds
	key := pgidem.Key{Scope: "acme", Operation: "create order", Value: "8e03978e"}
	for _, failure := range []error{errors.New("card declined"), nil, nil} {
		res, failed := idemsql.Run(ctx, db, key, []byte("tea"), func(ctx context.Context, _ *sql.Tx) (string, error) {
			// ctx leads db to the transaction, so a failure undoes the INSERT.
			_, err := db.ExecContext(ctx, "INSERT INTO orders (item) VALUES ('tea')")
			return "created", errors.Join(err, failure)
		})
		var orders int
		if err := db.QueryRowContext(ctx, "SELECT count(*) FROM orders").Scan(&orders); err != nil {
			panic(err)
		}
		fmt.Println(res.Replayed, failed, orders)
	}
	// Output:
	// false card declined 0
	// false <nil> 1
	// true <nil> 1
}

func ExampleTx() {
	db, done := open()
	defer done()
	idempotent, err := idemhttp.MiddlewareSQL(db, idemhttp.Config{Scope: idemhttp.SingleTenant})
	if err != nil {
		panic(err)
	}
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tx := idemsql.Tx(r.Context())
		if tx == nil {
			http.Error(w, "the middleware does not cover this request", http.StatusMethodNotAllowed)
		} else if _, err := tx.ExecContext(r.Context(), "INSERT INTO orders (item) VALUES ('tea')"); err != nil {
			http.Error(w, "could not create the order", http.StatusInternalServerError)
		} else {
			w.WriteHeader(http.StatusCreated)
		}
	})
	for _, method := range []string{http.MethodPost, http.MethodGet} {
		w := httptest.NewRecorder()
		idempotent(handler).ServeHTTP(w, httptest.NewRequest(method, "/orders", nil))
		fmt.Println(method, w.Code)
	}
	// Output:
	// POST 201
	// GET 405
}

func ExampleCheckSchema() {
	ctx := context.Background()
	db, done := open()
	defer done()

	fmt.Println(idemsql.CheckSchema(ctx, db))
	if _, err := db.ExecContext(ctx, "DROP SCHEMA pgidem CASCADE"); err != nil {
		panic(err)
	}
	fmt.Println(errors.Is(idemsql.CheckSchema(ctx, db), pgidem.ErrNotMigrated))
	// Output:
	// <nil>
	// true
}

// expire leaves one key that has expired.
func expire(db *sql.DB) {
	if _, err := idemsql.Run(context.Background(), db, pgidem.Key{Value: "brief"}, []byte("tea"), create, pgidem.WithTTL(1)); err != nil {
		panic(err)
	}
}

func ExamplePurge() {
	db, done := open()
	defer done()
	expire(db)

	fmt.Println(idemsql.Purge(context.Background(), db))
	// Output: 1 <nil>
}

func ExamplePurgeEvery() {
	db, done := open()
	defer done()
	expire(db)

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	fmt.Println(idemsql.PurgeEvery(ctx, db, time.Minute, pgidem.WithObserver(func(_ context.Context, event pgidem.Event) {
		fmt.Println("deleted", event.Deleted)
		stop() // a service would go on, in a goroutine, until it shuts down
	})))
	// Output:
	// deleted 1
	// <nil>
}
