package idemtest_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func createOrder(db testdb.DB) http.Handler {
	return creating(func(ctx context.Context) (id int, err error) {
		err = db.QueryRow(ctx, insertOrder).Scan(&id)
		return id, err
	})
}

func ExampleCheck() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()
	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: tenant, Logger: quiet})
	if err != nil {
		log.Panic(err)
	}

	for _, service := range []http.Handler{idempotent(createOrder(pgidem.NewDB(pool))), idempotent(createOrder(pool))} {
		order := func(tenant, body string) func(string) *http.Request {
			return func(key string) *http.Request {
				r := httptest.NewRequest(http.MethodPost, "/orders", strings.NewReader(body))
				r.Header.Set("X-Tenant", tenant)
				r.Header.Set("Idempotency-Key", key)
				return r
			}
		}
		err := idemtest.Check(ctx, idemtest.Endpoint{
			Handler:     service,
			Request:     order("acme", `{"item":"tea"}`),
			Changed:     order("acme", `{"item":"coffee"}`),
			OtherTenant: order("globex", `{"item":"tea"}`),
			Effects: func(ctx context.Context) (n int, err error) {
				err = pool.QueryRow(ctx, "SELECT count(*) FROM orders").Scan(&n)
				return n, err
			},
		})
		fmt.Println(strings.ReplaceAll(fmt.Sprint(err), ". ", ".\n"))
	}
	// Output:
	// <nil>
	// idemtest: a failed commit: the transaction was rolled back, yet Effects moved by 1.
	// The handler writes outside it, most likely through the pool, so the client's retry will write again.
	// Give the repository pgidem.NewDB(pool) or idemsql.NewDB(db) in place of the pool, and pass it the context of the request or of fn.
	// Call another service in pgidem.Call, and pass on the key that it gives
}

func ExampleWithTx() {
	ctx, cancel := context.WithCancel(context.Background()) // in a test, t.Context()
	defer cancel()
	pool, done := testdb.ForExample()
	defer done()
	handler := createOrder(pgidem.NewDB(pool))

	tx, err := pool.Begin(ctx)
	if err != nil {
		log.Panic(err)
	}
	defer tx.Rollback(ctx)
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequestWithContext(idemtest.WithTx(ctx, tx), http.MethodPost, "/orders", nil))

	var inside, outside int
	fmt.Println(w.Code, tx.QueryRow(ctx, countOrders).Scan(&inside), pool.QueryRow(ctx, countOrders).Scan(&outside))
	fmt.Println(inside, outside)
	// Output:
	// 201 <nil> <nil>
	// 1 0
}

func ExampleWithTxSQL() {
	ctx, cancel := context.WithCancel(context.Background()) // in a test, t.Context()
	defer cancel()
	pool, done := testdb.ForExample()
	defer done()
	db := idemsql.NewDB(stdlib.OpenDBFromPool(pool))
	defer db.Close()

	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		log.Panic(err)
	}
	defer tx.Rollback()
	_, err = db.ExecContext(idemtest.WithTxSQL(ctx, tx), insertOrder)

	var inside, outside int
	fmt.Println(err, tx.QueryRowContext(ctx, countOrders).Scan(&inside), db.QueryRowContext(ctx, countOrders).Scan(&outside))
	fmt.Println(inside, outside)
	// Output:
	// <nil> <nil> <nil>
	// 1 0
}
