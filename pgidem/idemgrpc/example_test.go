package idemgrpc_test

import (
	"context"
	"fmt"
	"log"
	"testing"

	"github.com/jackc/pgx/v5/stdlib"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// The tests with real clients are in examples/rpc/suite.
func TestMain(m *testing.M) { testdb.Main(m) }

const insertOrder = "INSERT INTO orders (item) VALUES ('tea') RETURNING 'order ' || id"

// serve returns a function that calls a method behind interceptor, as a server would.
func serve(interceptor grpc.UnaryServerInterceptor, handle func(context.Context) (string, error)) func(key string) {
	return func(key string) {
		ctx := metadata.NewIncomingContext(context.Background(), metadata.Pairs("idempotency-key", key))
		response, err := interceptor(ctx, &emptypb.Empty{}, &grpc.UnaryServerInfo{FullMethod: "/shop.v1.Shop/CreateOrder"},
			func(ctx context.Context, _ any) (any, error) {
				text, err := handle(ctx)
				return wrapperspb.String(text), err
			})
		if err != nil {
			log.Panic(err)
		}
		fmt.Println(response.(*wrapperspb.StringValue).GetValue())
	}
}

// tenant stands for reading what authentication has put in the context.
func tenant(context.Context) (string, error) { return "acme", nil }

func ExampleInterceptor() {
	pool, done := testdb.ForExample()
	defer done()

	// A server takes it as grpc.ChainUnaryInterceptor(authenticate, idempotent).
	idempotent, err := idemgrpc.Interceptor(pool, idemgrpc.Config{Scope: tenant})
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

	idempotent, err := idemgrpc.InterceptorSQL(db, idemgrpc.Config{Scope: tenant})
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

	idempotent, err := idemgrpc.Interceptor(pool, idemgrpc.Config{Scope: tenant})
	if err != nil {
		log.Panic(err)
	}
	serve(idempotent, func(ctx context.Context) (order string, err error) {
		err = idemgrpc.Tx(ctx).QueryRow(ctx, insertOrder).Scan(&order)
		return order, err
	})("key-1")
	// Output: order 1
}

func ExampleKey() {
	pool, done := testdb.ForExample()
	defer done()

	idempotent, err := idemgrpc.Interceptor(pool, idemgrpc.Config{Scope: tenant})
	if err != nil {
		log.Panic(err)
	}
	serve(idempotent, func(ctx context.Context) (string, error) {
		key, ok := idemgrpc.Key(ctx)
		return fmt.Sprint(key, ok), nil
	})("key-1")
	// Output: {acme /shop.v1.Shop/CreateOrder key-1} true
}

func ExampleSingleTenant() {
	pool, done := testdb.ForExample()
	defer done()

	idempotent, err := idemgrpc.Interceptor(pool, idemgrpc.Config{Scope: idemgrpc.SingleTenant})
	if err != nil {
		log.Panic(err)
	}
	serve(idempotent, func(ctx context.Context) (string, error) {
		key, _ := idemgrpc.Key(ctx)
		return fmt.Sprint("bytes of scope: ", len(key.Scope)), nil
	})("key-1")
	// Output: bytes of scope: 0
}
