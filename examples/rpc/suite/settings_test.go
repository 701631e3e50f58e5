package suite

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
)

func named(field string) func(string) string { return func(string) string { return field } }

func TestARequestIDThatNamesAResource(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		ctx, cfg := t.Context(), idemgrpc.Config{}
		cfg.KeyField = func(method string) string {
			if method == shoppb.Shop_CreateOrder_FullMethodName {
				return "" // its request_id names something else
			}
			return "request_id"
		}
		r := &rig{pool: pool, cfg: cfg}
		call := f.start(t, r)
		for _, verdict := range []string{"approve", "reject", "approve"} {
			call(ctx, &request{RequestId: "ride-1", Item: verdict}).ran(t)
		}
		call(ctx, tea("ride-1"), "k").ran(t)
		call(ctx, tea("ride-1"), "k").replayed(t)
		call(ctx, tea("ride-2"), "k").failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
		testdb.Rows(t, pool, 4, 1)
		testdb.Equal(t, "log", r.log.String(), "")

		cfg.RequireKey = true
		a := f.start(t, &rig{pool: pool, cfg: cfg})(ctx, tea("ride-1")).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_MISSING")
		testdb.Equal(t, "message", a.message, "An idempotency key is required, in the idempotency-key metadata.")

		cfg.RequireKey, cfg.SkipKeyless = false, true
		f.start(t, (&rig{pool: pool, cfg: cfg}).then(func(ctx context.Context, _ *shoppb.Order) error {
			testdb.Equal(t, "has a transaction", idemgrpc.Tx(ctx) != nil, false)
			return nil
		}))(ctx, tea("ride-1")).ran(t)
	})
}

func TestARequestIDIsNoKeyUnlessTheConfigSaysSo(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		ctx, r := t.Context(), &rig{pool: pool, bare: true}
		call := f.start(t, r)
		call(ctx, tea("ticket-1")).failed(t, codes.Internal, "INTERNAL_ERROR")
		call(ctx, tea("ticket-1"), "k").failed(t, codes.Internal, "INTERNAL_ERROR")
		r.logged(t, "Config.KeyField")
		testdb.Rows(t, pool, 0, 0)
		call(ctx, tea("k"), "k").ran(t)
		call(ctx, tea(""), "k").replayed(t)

		listed := idemgrpc.Config{Methods: []string{shoppb.Shop_CreateOrder_FullMethodName}}
		f.start(t, &rig{pool: pool, bare: true, cfg: listed})(ctx, tea("k")).replayed(t)
		testdb.Rows(t, pool, 1, 1)
	})
}

func TestAKeyInAnotherField(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		ctx := t.Context()
		call := f.start(t, &rig{pool: pool, cfg: idemgrpc.Config{KeyField: named("item"), RequireKey: true}})
		call(ctx, &request{Item: "k"}).ran(t)
		call(ctx, &request{Item: "k"}).replayed(t)
		call(ctx, &request{}, "k").replayed(t)
		call(ctx, &request{Item: "k", RequestId: "ride-1"}).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
		testdb.Equal(t, "message", call(ctx, &request{Item: "k"}, "other").message,
			"The idempotency key is invalid: item and the idempotency-key metadata differ.")
		testdb.Equal(t, "message", call(ctx, &request{RequestId: "ride-1"}).message,
			"An idempotency key is required, in item or the idempotency-key metadata.")
		testdb.Rows(t, pool, 1, 1)
	})
}

func TestAKeyFieldThatCannotHoldAKey(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		for _, field := range []string{"requestId", "labels"} {
			cfg := idemgrpc.Config{Scope: idemgrpc.SingleTenant, KeyField: named(field), SkipKeyless: true}
			r := &rig{pool: pool, cfg: cfg}
			call := f.start(t, r)
			call(t.Context(), tea("k")).failed(t, codes.Internal, "INTERNAL_ERROR")
			r.logged(t, "has no top-level string field")
			call(t.Context(), tea(""), field).ran(t)
			call(t.Context(), tea(""), field).replayed(t)

			cfg.Methods = []string{shoppb.Shop_CreateOrder_FullMethodName}
			_, err := idemgrpc.Interceptor(pool, cfg)
			testdb.Says(t, err, "Config.KeyField")
		}
		testdb.Rows(t, pool, 2, 2)
	})
}

func TestExactFingerprint(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		ctx := t.Context()
		holding := func(key, digits string) *request {
			req := tea(key)
			req.ProtoReflect().SetUnknown([]byte("\x7a\x04" + digits))
			return req
		}
		call := f.start(t, &rig{pool: pool})
		call(ctx, holding("k", "0182")).ran(t)
		call(ctx, holding("k", "8201")).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")

		explicit := &rig{pool: pool, cfg: idemgrpc.Config{Fingerprint: idemgrpc.ExactFingerprint}}
		if f.name == "connect" {
			explicit.cfg.Fingerprint = idemconnect.ExactFingerprint
		}
		f.start(t, explicit)(ctx, holding("", "0182"), "k").replayed(t)
		testdb.Rows(t, pool, 1, 1)
	})
}

func TestAFingerprintOfOnesOwn(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		r := &rig{pool: pool}
		r.cfg.Fingerprint = func(ctx context.Context, m proto.Message) ([]byte, error) {
			req := m.(*request)
			if req.GetItem() == "" {
				return nil, errors.New("no item")
			}
			req.Labels = nil
			return idemgrpc.ExactFingerprint(ctx, req)
		}
		r.handle = func(ctx context.Context, req *request) (*shoppb.Order, error) {
			testdb.Equal(t, "the handler's request", req.GetRequestId()+req.GetLabels()["try"], "k1")
			return r.insert(ctx, req)
		}
		call := f.start(t, r)
		call(t.Context(), &request{RequestId: "k", Item: "tea", Labels: map[string]string{"try": "1"}}).ran(t)
		call(t.Context(), &request{RequestId: "k", Item: "tea", Labels: map[string]string{"try": "2"}}).replayed(t)
		call(t.Context(), &request{RequestId: "other"}).failed(t, codes.Internal, "INTERNAL_ERROR")
		r.logged(t, "Config.Fingerprint: no item")
		testdb.Rows(t, pool, 1, 1)
	})
}
