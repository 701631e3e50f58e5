package main

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/examples/orders/shop"
	"github.com/pgidem/idempotency/examples/orders/store"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// setUp wires the service together. Its background work runs in group, until ctx is done.
func setUp(ctx context.Context, group *errgroup.Group, pool *pgxpool.Pool) (*http.Server, error) {
	routes := shop.Routes(store.New(pgidem.NewDB(pool)))
	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: shop.Tenant})
	if err := errors.Join(err, migrations.Up(ctx, pool), migrate(ctx, pool)); err != nil {
		return nil, err
	}
	group.Go(func() error { return pgidem.PurgeEvery(ctx, pool, time.Minute) })
	return &http.Server{
		Handler:           shop.Authenticate(idempotent(routes)),
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       5 * time.Minute,
	}, nil
}
