package suite

import (
	"context"
	"errors"
	"testing"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// checkout makes the handler reserve an order in a Step, charge for it in a Call, and go on to then.
func (r *rig) checkout(provider *testdb.Provider, then func(context.Context) error) *rig {
	r.handle = func(ctx context.Context, req *request) (*shoppb.Order, error) {
		id, err := pgidem.Step(ctx, "reserve", func(ctx context.Context) (int64, error) {
			order, err := r.insert(ctx, req)
			return order.GetId(), err
		})
		if err == nil {
			_, err = pgidem.Call(ctx, "charge", func(_ context.Context, key string) (int, error) { return provider.Charge(key, id) })
		}
		if err == nil {
			err = then(ctx)
		}
		return &shoppb.Order{Id: id}, err
	}
	return r
}

func TestARetryGoesOnAfterItsSteps(t *testing.T) {
	for name, behindMiddleware := range map[string]bool{"alone": false, "behind the middleware": true} {
		t.Run(name, func(t *testing.T) {
			both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
				var provider testdb.Provider
				failure := status.Error(codes.Internal, "after the charge")
				r := (&rig{pool: pool}).checkout(&provider, func(context.Context) error { return failure })
				if behindMiddleware {
					r.middleware = newMiddleware(t, pool, idemhttp.Config{})
				}
				call := f.start(t, r)
				call(t.Context(), tea("k"), "k").failed(t, codes.Internal, "")
				if behindMiddleware { // the first step has committed the reservation
					call(t.Context(), tea("k")).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
				}
				failure = nil
				testdb.Equal(t, "order", call(t.Context(), tea("k"), "k").ran(t).order.GetId(), 1)
				testdb.Equal(t, "replay", call(t.Context(), tea("k"), "k").replayed(t).order.GetId(), 1)
				testdb.Equal(t, "with no key", call(t.Context(), tea("")).ran(t).order.GetId(), 2)
				calls, orders := provider.Seen()
				testdb.Equal(t, "calls", calls, 2)
				testdb.Equal(t, "charged", orders, []int64{1, 2})
			})
		})
	}
}

// declined is an error with a detail and a trailer, for the framework of ctx.
func declined(ctx context.Context, t *testing.T) error {
	info := &errdetails.ErrorInfo{Reason: "DECLINED"}
	if _, onConnect := connect.CallInfoForHandlerContext(ctx); onConnect {
		refusal := connect.NewError(connect.CodeFailedPrecondition, errors.New("the card was declined"))
		detail, err := connect.NewErrorDetail(info)
		testdb.Must(t, err)
		refusal.AddDetail(detail)
		refusal.Meta().Set("Decline-Code", "51")
		return refusal
	}
	addTrailer(ctx, "decline-code", "51")
	refusal, err := status.New(codes.FailedPrecondition, "the card was declined").WithDetails(info)
	testdb.Must(t, err)
	return refusal.Err()
}

func TestARefusalThatUndoesAStepIsStored(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		var provider testdb.Provider
		release := func(ctx context.Context) error {
			_, err := pgidem.NewDB(pool).Exec(ctx, "UPDATE orders SET item = item || ' released'")
			testdb.Is(t, err, nil)
			return declined(ctx, t)
		}
		for i, via := range []framework{f, overGRPC, overConnect} {
			a := via.start(t, (&rig{pool: pool}).checkout(&provider, release))(t.Context(), tea("k")).failed(t, codes.FailedPrecondition, "DECLINED")
			testdb.Equal(t, "message", a.message, "the card was declined")
			testdb.Equal(t, "trailer", a.trailer.Get("decline-code"), []string{"51"})
			testdb.Equal(t, "replayed", len(a.header.Get("idempotent-replayed")), min(i, 1))
		}
		testdb.Equal(t, "orders", testdb.Value[[]string](t, pool, "SELECT array_agg(item) FROM orders"), []string{"tea released"})
	})
}

func TestARateLimitAfterAStepIsNotStored(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		var provider testdb.Provider
		limited := true
		call := f.start(t, (&rig{pool: pool}).checkout(&provider, func(ctx context.Context) error {
			_, err := pgidem.NewDB(pool).Exec(ctx, "UPDATE orders SET item = item || ' seen'")
			if err != nil || !limited {
				return err
			}
			if _, onConnect := connect.CallInfoForHandlerContext(ctx); onConnect {
				return connect.NewError(connect.CodeResourceExhausted, errors.New("slow down"))
			}
			return status.Error(codes.ResourceExhausted, "slow down")
		}))
		call(t.Context(), tea("k")).failed(t, codes.ResourceExhausted, "")
		limited = false
		call(t.Context(), tea("k")).ran(t)
		testdb.Equal(t, "orders", testdb.Value[[]string](t, pool, "SELECT array_agg(item) FROM orders"), []string{"tea seen"})
	})
}
