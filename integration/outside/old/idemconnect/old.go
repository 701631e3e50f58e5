//go:build ignore

// Package old is the code that a service has before .ci/outside adds idemconnect.
package old

import (
	"context"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/protobuf/types/known/emptypb"
)

func Health(pool *pgxpool.Pool) *connect.Handler {
	return connect.NewUnaryHandlerSimple("/old.Service/Health", func(ctx context.Context, _ *emptypb.Empty) (*errdetails.RetryInfo, error) {
		return &errdetails.RetryInfo{}, pool.Ping(ctx)
	})
}
