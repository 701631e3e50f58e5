// Package shop is one service, served over gRPC and over Connect.
package shop

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/examples/rpc/shoppb/shoppbconnect"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
)

// Schema has no unique key but the id, so an order that is made twice shows.
const Schema = `CREATE TABLE IF NOT EXISTS shop_orders (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, item text NOT NULL)`

// NewGRPC returns the service as a gRPC server.
func NewGRPC(pool *pgxpool.Pool, cfg idemgrpc.Config) (*grpc.Server, error) {
	idempotent, err := idemgrpc.Interceptor(pool, cfg)
	if err != nil {
		return nil, err
	}
	server := grpc.NewServer(grpc.ChainUnaryInterceptor(idempotent))
	shoppb.RegisterShopServer(server, &service{db: pgidem.NewDB(pool)})
	return server, nil
}

// NewConnect returns the service as a Connect handler.
func NewConnect(pool *pgxpool.Pool, cfg idemconnect.Config) (http.Handler, error) {
	idempotent, err := idemconnect.Interceptor(pool, cfg)
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.Handle(shoppbconnect.NewShopHandler(connectService{service: &service{db: pgidem.NewDB(pool)}}, connect.WithInterceptors(idempotent)))
	return mux, nil
}

// The service knows nothing of keys. Its db joins the transaction of the call.
type service struct {
	shoppb.UnimplementedShopServer
	db *pgidem.DB
}

func (s *service) CreateOrder(ctx context.Context, request *shoppb.CreateOrderRequest) (*shoppb.Order, error) {
	if request.GetItem() == "" {
		return nil, status.Error(codes.InvalidArgument, "an order needs an item")
	}
	return scan(ctx, s.db.QueryRow(ctx, "INSERT INTO shop_orders (item) VALUES ($1) RETURNING id, item", request.GetItem()))
}

func (s *service) GetOrder(ctx context.Context, request *shoppb.GetOrderRequest) (*shoppb.Order, error) {
	return scan(ctx, s.db.QueryRow(ctx, "SELECT id, item FROM shop_orders WHERE id = $1", request.GetId()))
}

func scan(ctx context.Context, row pgx.Row) (*shoppb.Order, error) {
	order := &shoppb.Order{}
	switch err := row.Scan(&order.Id, &order.Item); {
	case errors.Is(err, pgx.ErrNoRows):
		return nil, status.Error(codes.NotFound, "no such order")
	case err != nil:
		slog.ErrorContext(ctx, "query failed", "error", err)
		// If the database was away, the interceptor turns this into UNAVAILABLE.
		return nil, status.Error(codes.Internal, "the query failed")
	}
	return order, nil
}

type connectService struct {
	shoppbconnect.UnimplementedShopHandler
	service *service
}

func (c connectService) CreateOrder(ctx context.Context, request *connect.Request[shoppb.CreateOrderRequest]) (*connect.Response[shoppb.Order], error) {
	return respond(c.service.CreateOrder(ctx, request.Msg))
}

func (c connectService) GetOrder(ctx context.Context, request *connect.Request[shoppb.GetOrderRequest]) (*connect.Response[shoppb.Order], error) {
	return respond(c.service.GetOrder(ctx, request.Msg))
}

func respond(order *shoppb.Order, err error) (*connect.Response[shoppb.Order], error) {
	if s := status.Convert(err); err != nil {
		return nil, connect.NewError(connect.Code(s.Code()), errors.New(s.Message()))
	}
	return connect.NewResponse(order), nil
}
