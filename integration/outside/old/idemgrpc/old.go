//go:build ignore

// Package old is the code that a service has before .ci/outside adds idemgrpc.
package old

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"
)

func Server() *grpc.Server {
	server := grpc.NewServer()
	reflection.Register(server)
	return server
}

// Dial uses an option that gRPC 1.46 removed.
func Dial(target string) (*grpc.ClientConn, error) {
	return grpc.Dial(target, grpc.WithBalancerName("round_robin"))
}

func Health(ctx context.Context, pool *pgxpool.Pool) (*status.Status, error) {
	if err := pool.Ping(ctx); err != nil {
		return status.New(codes.Unavailable, err.Error()).WithDetails(&errdetails.RetryInfo{})
	}
	return status.New(codes.OK, ""), nil
}
