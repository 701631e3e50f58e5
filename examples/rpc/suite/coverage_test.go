package suite

import (
	"context"
	"errors"
	"net/http"
	"testing"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/examples/rpc/shoppb/shoppbconnect"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestWhatPassesThrough(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		// A call that was covered would be refused, for having no key.
		ctx, cfg := t.Context(), idemgrpc.Config{RequireKey: true, Scope: idemgrpc.SingleTenant}
		noTx := func(ctx context.Context, _ *request) (*shoppb.Order, error) {
			if idemgrpc.Tx(ctx) != nil {
				return nil, errors.New("there is a transaction")
			}
			return &shoppb.Order{}, nil
		}
		address := f.serve(&rig{pool: pool, cfg: cfg, handle: noTx}, t)
		conn := connGRPC(t, address)
		_, err := shoppb.NewShopClient(conn).GetOrder(ctx, &shoppb.GetOrderRequest{})
		testdb.Must(t, err)
		stream, err := shoppb.NewShopClient(conn).ListOrders(ctx, &shoppb.ListOrdersRequest{})
		testdb.Must(t, err)
		_, err = stream.Recv()
		testdb.Must(t, err)

		if f.name == "grpc" {
			_, err = grpc_health_v1.NewHealthClient(conn).Check(ctx, &grpc_health_v1.HealthCheckRequest{})
		} else {
			get := connect.NewRequest(&shoppb.GetOrderRequest{})
			_, err = shoppbconnect.NewShopClient(http.DefaultClient, "http://"+address, connect.WithHTTPGet()).GetOrder(ctx, get)
			testdb.Equal(t, "method", get.HTTPMethod(), http.MethodGet)
		}
		testdb.Must(t, err)

		cfg.Methods = []string{grpc_health_v1.Health_Check_FullMethodName}
		address = f.serve(&rig{pool: pool, cfg: cfg, handle: noTx}, t)
		f.dial(t, address)(ctx, tea("")).ran(t)
		cfg.Methods = []string{shoppb.Shop_CreateOrder_FullMethodName}
		f.start(t, &rig{pool: pool, cfg: cfg})(ctx, tea("")).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_MISSING")
		for _, method := range []string{shoppb.Shop_GetOrder_FullMethodName, shoppb.Shop_ListOrders_FullMethodName} {
			_, err = idemgrpc.Interceptor(pool, idemgrpc.Config{Scope: idemgrpc.SingleTenant, Methods: []string{method}})
			testdb.Says(t, err, "cannot be covered")
		}
		for _, method := range []string{"/shop.v1/Shop.CreateOrder", "/shop/v1.Shop.CreateOrder", "/shop.v1.Shop.CreateOrder", "/shop.v1/Shop/CreateOrder", "/.shop.v1.Shop/CreateOrder"} {
			_, err = idemgrpc.Interceptor(pool, idemgrpc.Config{Scope: idemgrpc.SingleTenant, Methods: []string{method}})
			testdb.Says(t, err, "has no method")
		}

		if f.name == "connect" {
			onClient, err := idemconnect.Interceptor(pool, idemconnect.Config(cfg))
			testdb.Must(t, err)
			dialConnect(connect.WithInterceptors(onClient))(t, address)(ctx, tea("")).ran(t)
		}
	})
}

func TestAnInterceptorAppliedTwice(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		call := f.start(t, (&rig{pool: pool, second: pool}).then(func(ctx context.Context, _ *shoppb.Order) error {
			addHeader(ctx, "from", "handler")
			return nil
		}))
		testdb.Equal(t, "from", call(t.Context(), tea("k")).ran(t).header.Get("from"), []string{"handler"})
		testdb.Equal(t, "from", call(t.Context(), tea("k")).replayed(t).header.Get("from"), []string{"handler"})
		call(t.Context(), tea("")).ran(t)

		r := &rig{pool: pool, second: testdb.Connect(t, pool.Config().ConnString())}
		f.start(t, r)(t.Context(), tea("k2")).failed(t, codes.Internal, "INTERNAL_ERROR")
		r.logged(t, "applied twice, with different pools")
		testdb.Rows(t, pool, 2, 1)
	})
}

func TestBehindTheHTTPMiddleware(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		middleware, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: idemhttp.SingleTenant})
		testdb.Must(t, err)
		call := f.start(t, (&rig{pool: pool, middleware: middleware}).then(func(_ context.Context, order *shoppb.Order) error {
			if order.Item == "bad" {
				return errors.New("sold out")
			}
			return nil
		}))
		call(t.Context(), &request{RequestId: "field", Item: "bad"}).failed(t, codes.Unknown, "")
		call(t.Context(), &request{Item: "bad"}, "header").failed(t, codes.Unknown, "")
		call(t.Context(), tea("field")).ran(t)
		call(t.Context(), tea("field")).replayed(t)
		call(t.Context(), tea(""), "header").ran(t)
		call(t.Context(), tea(""), "header").replayed(t)
		testdb.Rows(t, pool, 2, 3) // the interceptor has reserved the middleware's key
	})
}
