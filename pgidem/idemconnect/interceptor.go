package idemconnect

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"time"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/protobuf/reflect/protoreflect"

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
func Interceptor(pool *pgxpool.Pool, cfg Config) (connect.Interceptor, error) {
	return newInterceptor(onpgx.Pool{Pgx: pool}, cfg)
}

// InterceptorSQL is [Interceptor] for database/sql. Handlers reach the transaction through
// idemsql.NewDB or idemsql.Tx. A key adds no round trip on pgx's driver, and six on lib/pq.
func InterceptorSQL(db *sql.DB, cfg Config) (connect.Interceptor, error) {
	return newInterceptor(onsql.PoolOf(db), cfg)
}

// Tx returns the transaction of the call that ctx belongs to, or nil if [Interceptor] does
// not cover that call. It is [idemhttp.Tx]: for a call with no key it begins the transaction,
// and once a handler has called it, any error rolls back by default.
func Tx(ctx context.Context) pgx.Tx { return idemhttp.Tx(ctx) }

// Key returns the key of the call that ctx belongs to, if an interceptor found one.
func Key(ctx context.Context) (key pgidem.Key, ok bool) { return idemhttp.Key(ctx) }

func newInterceptor(pool serve.Pool, cfg Config) (connect.Interceptor, error) {
	server, err := rpc.NewServer("idemconnect", pool, rpc.Config(cfg))
	if err != nil {
		return nil, err
	}
	return connect.UnaryInterceptorFunc(func(next connect.UnaryFunc) connect.UnaryFunc {
		return handler{server, next}.serve
	}), nil
}

type handler struct {
	server *rpc.Server
	next   connect.UnaryFunc
}

func (h handler) serve(ctx context.Context, request connect.AnyRequest) (connect.AnyResponse, error) {
	spec := request.Spec()
	schema, ok := spec.Schema.(protoreflect.MethodDescriptor)
	if !ok {
		schema = rpc.FindMethod(spec.Procedure)
	}
	// Connect takes a GET only for a method with no side effects.
	if spec.IsClient || spec.IdempotencyLevel == connect.IdempotencyNoSideEffects || !h.server.Covers(spec.Procedure, schema) {
		return h.next(ctx, request)
	}

	var response connect.AnyResponse
	headers := watch(ctx)
	call := rpc.Call{
		Method: spec.Procedure, Schema: schema, Request: request.Any(), Keys: request.Header().Values(rpc.KeyHeader),
		Protocol: request.Peer().Protocol,
		JSON:     strings.Contains(strings.ToLower(request.Header().Get("Content-Type")), "json"),
		Handle: func(ctx context.Context) (reply rpc.Reply, err error) {
			if response, err = h.next(ctx, request); err != nil {
				return headers.failure(err), nil
			} else if response == nil {
				return reply, nil
			}
			reply.Message = response.Any()
			reply.Metadata, err = headers.fields(response)
			return reply, err
		},
	}
	reply, refusal := h.server.Serve(ctx, call)
	switch {
	case refusal != nil:
		headers.restore()
		return nil, refuse(refusal)
	case reply.Replayed && reply.Status != nil:
		return nil, headers.replayFailure(reply)
	case reply.Replayed:
		response = replay{connect.NewResponse(&struct{}{}), reply.Message}
		headers.replay(reply.Metadata, response)
	}
	return response, reply.Err
}

// A replay is a response whose type is known only at run time. connect.NewResponse needs
// it at compile time, and AnyResponse can be implemented only by embedding.
type replay struct {
	connect.AnyResponse
	message any
}

func (r replay) Any() any { return r.message }

func refuse(refusal *rpc.Refusal) error {
	err := connect.NewError(connect.Code(refusal.Code), errors.New(refusal.Message))
	for _, message := range refusal.Details() {
		if detail, failed := connect.NewErrorDetail(message); failed == nil {
			err.AddDetail(detail)
		}
	}
	if refusal.RetryAfter > 0 {
		err.Meta().Set(rpc.PushbackTrailer, refusal.Delay(time.Millisecond))
		err.Meta().Set("Retry-After", refusal.Delay(time.Second))
	}
	return err
}
