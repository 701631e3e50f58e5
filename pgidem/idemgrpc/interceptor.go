package idemgrpc

import (
	"context"
	"database/sql"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/protoadapt"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/onsql"
	"github.com/pgidem/idempotency/pgidem/internal/rpc"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// Interceptor returns an interceptor that runs each covered call with a key in a transaction
// on pool, or an error if cfg is invalid. Put it after authentication. Handlers reach the
// transaction through a [pgidem.DB] or [Tx]. A handler's panic rolls back and goes on.
//
// If a call has passed through another interceptor or idemhttp's middleware, that one's
// transaction and settings hold, and this one only checks the scope and reserves the key, unless
// it finds a key that the other did not, or has served an earlier try.
func Interceptor(pool *pgxpool.Pool, cfg Config) (grpc.UnaryServerInterceptor, error) {
	return newInterceptor(onpgx.Pool{Pgx: pool}, cfg)
}

// InterceptorSQL is [Interceptor] for database/sql. Handlers reach the transaction through
// idemsql.NewDB or idemsql.Tx. A key adds no round trip on pgx's driver, and six on lib/pq.
func InterceptorSQL(db *sql.DB, cfg Config) (grpc.UnaryServerInterceptor, error) {
	return newInterceptor(onsql.PoolOf(db), cfg)
}

// Tx returns the transaction of the call that ctx belongs to, or nil if [Interceptor] does
// not cover that call. It is [idemhttp.Tx]: for a call with no key it begins the transaction,
// and once a handler has called it, any error rolls back by default.
func Tx(ctx context.Context) pgx.Tx { return idemhttp.Tx(ctx) }

// Key returns the key of the call that ctx belongs to, if an interceptor found one.
func Key(ctx context.Context) (key pgidem.Key, ok bool) { return idemhttp.Key(ctx) }

func newInterceptor(pool serve.Pool, cfg Config) (grpc.UnaryServerInterceptor, error) {
	server, err := rpc.NewServer("idemgrpc", pool, rpc.Config(cfg))
	if err != nil {
		return nil, err
	}
	return interceptor{server}.intercept, nil
}

type interceptor struct{ server *rpc.Server }

func (i interceptor) intercept(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
	method, schema := info.FullMethod, rpc.FindMethod(info.FullMethod)
	if !i.server.Covers(method, schema) {
		return handler(ctx, request)
	}
	// ValueFromIncomingContext would spare this copy, but gRPC 1.45 lacks it.
	incoming, _ := metadata.FromIncomingContext(ctx)
	call := rpc.Call{
		Method: method, Schema: schema, Request: request, Keys: incoming.Get(rpc.KeyHeader),
		Protocol: rpc.ProtocolGRPC,
		Handle: func(ctx context.Context) (rpc.Reply, error) {
			stream := &recorder{method: method}
			response, err := handler(stream.in(ctx), request)
			return rpc.Reply{Message: response, Metadata: stream.finish(), Err: err, Status: statusOf(err).Proto()}, nil
		},
	}
	reply, refusal := i.server.Serve(ctx, call)
	if refusal != nil {
		return nil, refuse(ctx, refusal)
	}
	if err := send(ctx, reply.Metadata); err != nil && ctx.Err() == nil {
		i.server.Logger().WarnContext(ctx, "idemgrpc: the handler's metadata was not sent; an outer interceptor must not call SendHeader",
			"method", method, "error", err)
	}
	if reply.Replayed && reply.Status != nil {
		return nil, status.ErrorProto(reply.Status)
	}
	return reply.Message, reply.Err
}

// statusOf returns the status that the server sends for err, which is nil if err is.
func statusOf(err error) *status.Status {
	s, ok := status.FromError(err)
	if !ok {
		s = status.FromContextError(err)
	}
	return s
}

// refuse sets no header, because a gRPC client never retries a call that has sent one.
func refuse(ctx context.Context, refusal *rpc.Refusal) error {
	if refusal.RetryAfter > 0 {
		_ = grpc.SetTrailer(ctx, metadata.Pairs(rpc.PushbackTrailer, refusal.Delay(time.Millisecond))) // fails if the client has gone
	}
	s := status.New(codes.Code(refusal.Code), refusal.Message)
	for _, detail := range refusal.Details() {
		if detailed, err := s.WithDetails(protoadapt.MessageV1Of(detail)); err == nil {
			s = detailed
		}
	}
	return s.Err()
}
