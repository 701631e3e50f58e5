//go:build ignore

// This is the Connect service that .ci/outside copies into an empty module. The build
// tag keeps Connect out of this one.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http/httptest"
	"os"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
)

const method = "/outside.Service/Begin"

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

// transactionID answers differently each time that it runs.
func transactionID(ctx context.Context, _ *emptypb.Empty) (*wrapperspb.Int64Value, error) {
	id := &wrapperspb.Int64Value{}
	return id, idemconnect.Tx(ctx).QueryRow(ctx, "SELECT txid_current()").Scan(&id.Value)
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
	idempotent, err := idemconnect.Interceptor(pool, idemconnect.Config{Scope: idemconnect.SingleTenant})
	if err != nil {
		return err
	}
	server := httptest.NewServer(connect.NewUnaryHandlerSimple(method, transactionID, connect.WithInterceptors(idempotent)))
	defer server.Close()

	client := connect.NewClient[emptypb.Empty, wrapperspb.Int64Value](server.Client(), server.URL+method)
	var ids [2]int64
	for i := range ids {
		request := connect.NewRequest(&emptypb.Empty{})
		request.Header().Set("Idempotency-Key", fmt.Sprint(os.Getpid()))
		response, err := client.CallUnary(ctx, request)
		if err != nil {
			return err
		}
		ids[i] = response.Msg.Value
	}
	fmt.Println("idemconnect results:", ids)
	if ids[0] != ids[1] {
		return errors.New("the work ran twice")
	}
	return nil
}
