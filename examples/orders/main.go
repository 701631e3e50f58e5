// Orders is a small service built on pgidem. It uses DATABASE_URL if that is set, and
// otherwise starts a throwaway Postgres. Its bearer tokens are acme-token and
// globex-token.
//
//	POST /orders
//	POST /uploads              a multipart form with a "file"
//	POST /orders/{id}/refunds
//	GET  /orders
//
// The handlers in shop and the repository in store, which sqlc generates, know nothing of
// pgidem. All of that is in setup.go.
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
	group, ctx := errgroup.WithContext(ctx)
	server, err := setUp(ctx, group, pool)
	if err != nil {
		return err
	}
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

// migrate applies the service's own migrations, which have a version table of their own.
func migrate(ctx context.Context, pool *pgxpool.Pool) error {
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
