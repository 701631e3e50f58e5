package idemconnect_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5/stdlib"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// The tests with real clients are in examples/rpc/suite.
func TestMain(m *testing.M) { testdb.Main(m) }

const insertOrder = "INSERT INTO orders (item) VALUES ('tea') RETURNING 'order ' || id"

// serve returns a function that calls a method behind interceptor.
func serve(interceptor connect.Interceptor, handle func(context.Context) (string, error)) func(key string) {
	const method = "/shop.v1.Shop/CreateOrder"
	handler := connect.NewUnaryHandlerSimple(method, func(ctx context.Context, _ *emptypb.Empty) (*wrapperspb.StringValue, error) {
		text, err := handle(ctx)
		return wrapperspb.String(text), err
	}, connect.WithInterceptors(interceptor))
	return func(key string) {
		request, response := httptest.NewRequest(http.MethodPost, method, strings.NewReader("{}")), httptest.NewRecorder()
		request.Header.Set("Content-Type", "application/json")
		request.Header.Set("Idempotency-Key", key)
		handler.ServeHTTP(response, request)
		fmt.Println(strings.Trim(response.Body.String(), `"`))
	}
}

// tenant stands for reading what authentication has put in the context.
func tenant(context.Context) (string, error) { return "acme", nil }

func ExampleInterceptor() {
	pool, done := testdb.ForExample()
	defer done()

	// A server takes it as connect.WithInterceptors(authenticate, idempotent).
	idempotent, err := idemconnect.Interceptor(pool, idemconnect.Config{Scope: tenant})
	if err != nil {
		log.Panic(err)
	}
	db := pgidem.NewDB(pool)
	call := serve(idempotent, func(ctx context.Context) (order string, err error) {
		err = db.QueryRow(ctx, insertOrder).Scan(&order)
		return order, err
	})
	call("key-1")
	call("key-1")
	call("key-2")
	// Output:
	// order 1
	// order 1
	// order 2
}

func ExampleInterceptorSQL() {
	pool, done := testdb.ForExample()
	defer done()
	db := idemsql.NewDB(stdlib.OpenDBFromPool(pool))
	defer db.Close()

	idempotent, err := idemconnect.InterceptorSQL(db, idemconnect.Config{Scope: tenant})
	if err != nil {
		log.Panic(err)
	}
	call := serve(idempotent, func(ctx context.Context) (order string, err error) {
		err = db.QueryRowContext(ctx, insertOrder).Scan(&order)
		return order, err
	})
	call("key-1")
	call("key-1")
	// Output:
	// order 1
	// order 1
}

func ExampleTx() {
	pool, done := testdb.ForExample()
	defer done()

	idempotent, err := idemconnect.Interceptor(pool, idemconnect.Config{Scope: tenant})
	if err != nil {
		log.Panic(err)
	}
	serve(idempotent, func(ctx context.Context) (order string, err error) {
		err = idemconnect.Tx(ctx).QueryRow(ctx, insertOrder).Scan(&order)
		return order, err
	})("key-1")
	// Output: order 1
}

func ExampleKey() {
	pool, done := testdb.ForExample()
	defer done()

	idempotent, err := idemconnect.Interceptor(pool, idemconnect.Config{Scope: tenant})
	if err != nil {
		log.Panic(err)
	}
	serve(idempotent, func(ctx context.Context) (string, error) {
		key, ok := idemconnect.Key(ctx)
		return fmt.Sprint(key, ok), nil
	})("key-1")
	// Output: {acme /shop.v1.Shop/CreateOrder key-1} true
}

func ExampleSingleTenant() {
	pool, done := testdb.ForExample()
	defer done()

	idempotent, err := idemconnect.Interceptor(pool, idemconnect.Config{Scope: idemconnect.SingleTenant})
	if err != nil {
		log.Panic(err)
	}
	serve(idempotent, func(ctx context.Context) (string, error) {
		key, _ := idemconnect.Key(ctx)
		return fmt.Sprint("bytes of scope: ", len(key.Scope)), nil
	})("key-1")
	// Output: bytes of scope: 0
}
