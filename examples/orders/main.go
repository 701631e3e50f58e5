// Orders is a small service built on pgidem. It uses DATABASE_URL if that is set, and
// otherwise starts a throwaway Postgres. Its bearer tokens are acme-token and
// globex-token.
//
//	POST /orders               through the middleware
//	POST /uploads              through the middleware, a multipart form with a "file"
//	POST /orders/{id}/refunds  through pgidem.Do, in the handler's own transaction
//	GET  /orders
package main

import (
	"context"
	"embed"
	"errors"
	"flag"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "address to listen on")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	listener, err := net.Listen("tcp", *addr)
	if err == nil {
		err = run(ctx, listener)
	}
	stop()
	if err != nil {
		slog.Error("orders failed", "error", err)
		os.Exit(1)
	}
}

// run serves until ctx is done, and then lets the requests in progress finish.
func run(ctx context.Context, listener net.Listener) error {
	defer listener.Close()
	pool, closeDB, err := devdb.Open(ctx)
	if err != nil {
		return err
	}
	defer closeDB()
	if err := migrate(ctx, pool); err != nil {
		return err
	}
	handler, err := routes(pool)
	if err != nil {
		return err
	}

	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 5 * time.Minute}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return pgidem.PurgeEvery(ctx, pool, time.Minute) })
	group.Go(func() error {
		slog.Info("listening", "url", "http://"+listener.Addr().String())
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	group.Go(func() error {
		<-ctx.Done()
		slog.Info("shutting down")
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 15*time.Second)
		defer cancel()
		return errors.Join(server.Shutdown(grace), server.Close())
	})
	return group.Wait()
}

//go:embed migrations/*.sql
var files embed.FS

// migrate applies pgidem's migrations and the service's. Each has its own version table.
func migrate(ctx context.Context, pool *pgxpool.Pool) error {
	if err := migrations.Up(ctx, pool); err != nil {
		return err
	}
	folder, err := fs.Sub(files, "migrations")
	if err != nil {
		return err
	}
	db := stdlib.OpenDBFromPool(pool)
	defer db.Close()
	provider, err := goose.NewProvider(goose.DialectPostgres, db, folder, goose.WithTableName("shop_db_version"))
	if err != nil {
		return err
	}
	_, err = provider.Up(ctx)
	return err
}
