// Rpc serves one service over gRPC and Connect, and retries calls on both. It uses
// DATABASE_URL if that is set, and otherwise starts a throwaway Postgres.
package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/signal"
	"syscall"

	"connectrpc.com/connect"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/pgidem/idempotency/examples/rpc/shop"
	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/examples/rpc/shoppb/shoppbconnect"
	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer) error {
	pool, closeDB, err := devdb.Open(ctx)
	if err != nil {
		return err
	}
	defer closeDB()
	if err := migrations.Up(ctx, pool); err != nil {
		return err
	}
	if _, err := pool.Exec(ctx, shop.Schema); err != nil {
		return err
	}

	// A service with several callers takes the scope from its authentication.
	grpcServer, err := shop.NewGRPC(pool, idemgrpc.Config{Scope: idemgrpc.SingleTenant})
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	go grpcServer.Serve(listener) //nolint:errcheck // the calls below would fail
	defer grpcServer.Stop()

	handler, err := shop.NewConnect(pool, idemconnect.Config{Scope: idemconnect.SingleTenant})
	if err != nil {
		return err
	}
	connectServer := httptest.NewServer(handler)
	defer connectServer.Close()

	conn, err := shop.Dial(listener.Addr().String())
	if err != nil {
		return err
	}
	defer conn.Close()
	return order(ctx, out, shoppb.NewShopClient(conn), shoppbconnect.NewShopClient(http.DefaultClient, connectServer.URL, connect.WithProtoJSON()))
}

func order(ctx context.Context, out io.Writer, overGRPC shoppb.ShopClient, overConnect shoppbconnect.ShopClient) error {
	key := rand.Text()
	request := &shoppb.CreateOrderRequest{Item: "tea", Labels: map[string]string{"gift": "yes", "size": "large"}}
	for _, label := range []string{"gRPC", "gRPC, retried"} {
		var header metadata.MD
		order, err := overGRPC.CreateOrder(metadata.AppendToOutgoingContext(ctx, "idempotency-key", key), request, grpc.Header(&header))
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%-22s order %d, replayed: %t\n", label, order.GetId(), len(header.Get("idempotent-replayed")) > 0)
	}

	retry := connect.NewRequest(request)
	retry.Header().Set("Idempotency-Key", key)
	response, err := overConnect.CreateOrder(ctx, retry)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "%-22s order %d, replayed: %t\n", "Connect JSON, retried", response.Msg.GetId(), response.Header().Get("Idempotent-Replayed") != "")

	request.Item = "coffee"
	_, err = overConnect.CreateOrder(ctx, retry)
	fmt.Fprintf(out, "%-22s %v\n", "same key, other item", err)
	return nil
}
