package main

import (
	"context"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/examples/orders/shop"
	"github.com/pgidem/idempotency/examples/orders/store"
)

// setUpBefore is setup.go as it would be without pgidem.
func setUpBefore(ctx context.Context, _ *errgroup.Group, pool *pgxpool.Pool) (*http.Server, error) {
	routes := shop.Routes(store.New(pool))
	if err := migrate(ctx, pool); err != nil {
		return nil, err
	}
	return &http.Server{
		Handler:           shop.Authenticate(routes),
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       5 * time.Minute,
	}, nil
}
