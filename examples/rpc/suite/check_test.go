package suite

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/pgidem/idempotency/examples/rpc/shop"
	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/examples/rpc/shoppb/shoppbconnect"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemsql"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func createOrder(tenant, item string) func(key string) *http.Request {
	return func(key string) *http.Request {
		message, _ := proto.Marshal(&shoppb.CreateOrderRequest{Item: item})
		frame := append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
		r := httptest.NewRequest(http.MethodPost, shoppb.Shop_CreateOrder_FullMethodName, bytes.NewReader(frame))
		r.Header.Set("Content-Type", "application/grpc")
		r.Header.Set("Idempotency-Key", key) // a header is metadata
		r.Header.Set("Tenant", tenant)
		return r
	}
}

func checkCreateOrder(ctx context.Context, server http.Handler, orders func(context.Context) (int, error)) error {
	return idemtest.Check(ctx, idemtest.Endpoint{
		Handler:     server, // a *grpc.Server, or a Connect handler
		Request:     createOrder("acme", "tea"),
		Changed:     createOrder("acme", "coffee"),
		OtherTenant: createOrder("globex", "tea"),
		Effects:     orders,
	})
}

func rowsOf(pool *pgxpool.Pool, table string) func(context.Context) (int, error) {
	return func(ctx context.Context) (n int, err error) {
		err = pool.QueryRow(ctx, "SELECT count(*) FROM "+table).Scan(&n)
		return n, err
	}
}

func byTenant() idemgrpc.Config {
	return idemgrpc.Config{Logger: slog.New(slog.DiscardHandler), Scope: func(ctx context.Context) (string, error) {
		if info, ok := connect.CallInfoForHandlerContext(ctx); ok {
			return info.RequestHeader().Get("Tenant"), nil
		}
		return metadata.ValueFromIncomingContext(ctx, "tenant")[0], nil
	}}
}

func TestCheckPassesTheExample(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	testdb.Exec(t, pool, shop.Schema)
	orders := rowsOf(pool, "shop_orders")
	server, err := shop.NewGRPC(pool, byTenant())
	testdb.Must(t, err)
	testdb.Must(t, checkCreateOrder(t.Context(), server, orders))
	handler, err := shop.NewConnect(pool, idemconnect.Config(byTenant()))
	testdb.Must(t, err)
	testdb.Must(t, checkCreateOrder(t.Context(), handler, orders))

	// Connect's own protocol is plain HTTP, with no frame.
	testdb.Must(t, idemtest.Check(t.Context(), idemtest.Endpoint{
		Handler: handler, Effects: orders, SingleTenant: true,
		Request: func(key string) *http.Request {
			r := httptest.NewRequest(http.MethodPost, shoppb.Shop_CreateOrder_FullMethodName, bytes.NewReader([]byte(`{"item":"tea"}`)))
			r.Header.Set("Idempotency-Key", key)
			r.Header.Set("Content-Type", "application/json")
			r.Header.Set("Tenant", "acme")
			return r
		},
	}))
}

// handler returns r's service as Check takes it.
func (r *rig) handler(t *testing.T, f framework) (handler http.Handler) {
	r.middleware = func(server http.Handler) http.Handler {
		handler = server
		return server
	}
	f.serve(r, t)
	return handler
}

func TestCheckJudgesByTheStatusOfTheCall(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		check := func(r *rig) error {
			if r.pool = pool; r.cfg.Scope == nil {
				r.cfg = byTenant()
			}
			return checkCreateOrder(t.Context(), r.handler(t, f), rowsOf(pool, "orders"))
		}
		const insert = "INSERT INTO orders (item) VALUES ('tea')"
		db := idemsql.NewDB(stdlib.OpenDBFromPool(pool))
		defer db.Close()
		testdb.Must(t, check(&rig{sql: db, handle: func(ctx context.Context, _ *request) (*shoppb.Order, error) {
			_, err := db.ExecContext(ctx, insert)
			return &shoppb.Order{}, err
		}}))
		testdb.Must(t, check(&rig{outer: func(ctx context.Context) { _ = grpc.SendHeader(ctx, metadata.Pairs("early", "yes")) }}))

		testdb.Says(t, check(new(rig).then(func(ctx context.Context, _ *shoppb.Order) error {
			_, err := pool.Exec(ctx, insert)
			return err
		})), "The handler writes outside it")
		testdb.Says(t, check(new(rig).then(func(context.Context, *shoppb.Order) error {
			_, err := pgidem.NewDB(pool).Exec(context.Background(), "DELETE FROM orders WHERE id < 0")
			return err
		})), "check_test.go:")
		testdb.Says(t, check(new(rig).then(func(context.Context, *shoppb.Order) error {
			return status.Error(codes.PermissionDenied, "100% not yours")
		})), "got the gRPC status 7 `100% not yours`")
		testdb.Says(t, check(&rig{cfg: idemgrpc.Config{Scope: idemgrpc.SingleTenant}}), "a second tenant")
	})
}

// Without Changed, Check pads the message. A broken one would be refused before any interceptor.
func TestCheckPadsAValidMessage(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	bySize := func(ctx context.Context, req *request) (*shoppb.Order, error) {
		key := pgidem.Key{Scope: "all", Operation: fmt.Sprint(proto.Size(req)), Value: req.GetRequestId()}
		_, err := pgidem.Run(ctx, pool, key, nil, func(ctx context.Context, tx pgx.Tx) (bool, error) {
			_, err := tx.Exec(ctx, "INSERT INTO orders (item) VALUES ('tea')")
			return true, err
		})
		if err != nil {
			return nil, status.Error(codes.Unavailable, "try again")
		}
		return &shoppb.Order{}, nil
	}
	server := grpc.NewServer()
	shoppb.RegisterShopServer(server, grpcShop{handle: bySize})
	_, handler := shoppbconnect.NewShopHandler(connectShop{bySize})
	unframed := func(key string) *http.Request {
		message, _ := proto.Marshal(tea(key))
		r := httptest.NewRequest(http.MethodPost, shoppb.Shop_CreateOrder_FullMethodName, bytes.NewReader(message))
		r.Header.Set("Content-Type", "application/proto")
		return r
	}
	framed := func(key string) *http.Request {
		r := unframed(key)
		message, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)))
		r.Header.Set("Content-Type", "application/grpc")
		return r
	}
	for _, e := range []idemtest.Endpoint{{Handler: server, Request: framed}, {Handler: handler, Request: unframed}} {
		e.Effects, e.SingleTenant = rowsOf(pool, "orders"), true
		testdb.Says(t, idemtest.Check(t.Context(), e), "The body belongs in the fingerprint")
	}
}

// Protobuf writes a map in any order, and a replay is written afresh.
func TestCheckPassesAResponseWithAMap(t *testing.T) {
	t.Parallel()
	r := &rig{pool: testdb.New(t), cfg: byTenant()}
	idempotent, err := idemgrpc.Interceptor(r.pool, r.cfg)
	testdb.Must(t, err)
	labelled := func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		_, err := next(ctx, req)
		return &request{Labels: map[string]string{"a": "1", "b": "2", "c": "3", "d": "4", "e": "5"}}, err
	}
	server := grpc.NewServer(grpc.ChainUnaryInterceptor(labelled, idempotent))
	shoppb.RegisterShopServer(server, grpcShop{handle: r.insert})
	testdb.Must(t, checkCreateOrder(t.Context(), server, rowsOf(r.pool, "orders")))
}
