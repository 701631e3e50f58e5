//go:build ignore

// This is the gRPC service that .ci/outside copies into an empty module. The build
// tag keeps gRPC out of this one.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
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
	return id, idemgrpc.Tx(ctx).QueryRow(ctx, "SELECT txid_current()").Scan(&id.Value)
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
	idempotent, err := idemgrpc.Interceptor(pool, idemgrpc.Config{Scope: idemgrpc.SingleTenant})
	if err != nil {
		return err
	}
	server := grpc.NewServer(grpc.UnaryInterceptor(idempotent))
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "outside.Service", Methods: []grpc.MethodDesc{{
		MethodName: "Begin",
		Handler: func(_ any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
			request := &emptypb.Empty{}
			if err := decode(request); err != nil {
				return nil, err
			}
			return intercept(ctx, request, &grpc.UnaryServerInfo{FullMethod: method},
				func(ctx context.Context, _ any) (any, error) { return transactionID(ctx, request) })
		},
	}}}, nil)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	go server.Serve(listener)
	defer server.Stop()

	conn, err := grpc.Dial(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	ctx = metadata.AppendToOutgoingContext(ctx, "idempotency-key", fmt.Sprint(os.Getpid()))
	var ids [2]int64
	for i := range ids {
		response := &wrapperspb.Int64Value{}
		if err := conn.Invoke(ctx, method, &emptypb.Empty{}, response); err != nil {
			return err
		}
		ids[i] = response.Value
	}
	fmt.Println("idemgrpc results:", ids)
	if ids[0] != ids[1] {
		return errors.New("the work ran twice")
	}
	return nil
}
