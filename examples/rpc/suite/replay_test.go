package suite

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func TestARequestWithAMapAlwaysReplays(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		call, req := f.start(t, &rig{pool: pool}), tea("k")
		req.Labels = map[string]string{}
		for i := range 20 {
			req.Labels[fmt.Sprint(i)] = "x"
		}
		call(t.Context(), req).ran(t)
		for range 20 {
			call(t.Context(), req).replayed(t)
		}

		// Another language sends JSON.
		overJSON.start(t, &rig{pool: pool})(t.Context(), req).replayed(t)

		req.ProtoReflect().SetUnknown([]byte{9 << 3, 1})
		call(t.Context(), req).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
		req.ProtoReflect().SetUnknown(nil)
		req.Labels["7"] = "y"
		call(t.Context(), req).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
		testdb.Rows(t, pool, 1, 1)
	})
}

func TestAResponseReplaysEqualThroughEitherProtocol(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		want := &shoppb.Order{
			Id: 1, Item: "tea", Delivery: &shoppb.Order_Locker{Locker: 0},
			Receipt: &anypb.Any{TypeUrl: "type.googleapis.com/not.Linked", Value: []byte{8, 1}},
		}
		want.ProtoReflect().SetUnknown(protowire.AppendString(protowire.AppendTag(nil, 99, protowire.BytesType), "new"))
		answers := []answer{f.start(t, (&rig{pool: pool}).then(func(ctx context.Context, order *shoppb.Order) error {
			addHeader(ctx, "place", "a")
			addHeader(ctx, "place", "b")
			addHeader(ctx, "token-bin", "\x00\xff,\n")
			addHeader(ctx, "set-cookie", "secret")
			addTrailer(ctx, "cost-bin", "\xfe")
			proto.Merge(order, want)
			return nil
		}))(t.Context(), tea("k")).ran(t)}
		testdb.Equal(t, "the first cookie", answers[0].header.Get("set-cookie"), []string{"secret"})

		for _, other := range []framework{overGRPC, overConnect, {serve: (*rig).serveConnect, dial: dialGRPC}, {serve: (*rig).serveConnect, dial: dialConnect(connect.WithGRPCWeb())}} {
			replay := other.start(t, &rig{pool: pool})(t.Context(), tea("k")).replayed(t)
			testdb.Equal(t, "a replayed cookie", replay.header.Get("set-cookie"), nil)
			answers = append(answers, replay)
		}
		for _, a := range answers {
			if !proto.Equal(a.order, want) {
				t.Errorf("order = %v, want %v", a.order, want)
			}
			testdb.Equal(t, "place", a.header.Get("place"), []string{"a", "b"})
			testdb.Equal(t, "token-bin", a.header.Get("token-bin"), []string{"\x00\xff,\n"})
			testdb.Equal(t, "cost-bin", a.trailer.Get("cost-bin"), []string{"\xfe"})
			if f.name == "connect" {
				testdb.Equal(t, "on-response", append(a.header.Get("on-response"), a.trailer.Get("on-response")...), []string{"header", "trailer"})
			}
		}
		testdb.Rows(t, pool, 1, 1)
		testdb.Equal(t, "a cookie is stored", strings.Contains(testdb.Unsealed(t, pool, "k"), "secret"), false)
		testdb.Equal(t, "the columns key and fingerprint", testdb.Value[string](t, pool, "SELECT concat_ws(' ', key, fingerprint) FROM pgidem.keys"), `8254c329 \x`)
	})
}

func TestAnEmptyRequestIDIsNoKeyAndIsNotRemembered(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		call := f.start(t, (&rig{pool: pool, cfg: idemgrpc.Config{KeylessTx: true}}).then(func(ctx context.Context, order *shoppb.Order) error {
			if _, keyed := idemgrpc.Key(ctx); keyed || idemgrpc.Tx(ctx) == nil || order.Item == "bad" {
				return fmt.Errorf("keyed: %t", keyed)
			}
			return nil
		}))
		call(t.Context(), tea("")).ran(t)
		call(t.Context(), tea("")).ran(t)
		call(t.Context(), &request{Item: "bad"}).failed(t, codes.Unknown, "")
		testdb.Rows(t, pool, 2, 0)
	})
}

func TestWhereTheKeyIs(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		scoped := func(scope string) client {
			r := &rig{pool: pool, cfg: idemgrpc.Config{RequireKey: true, Scope: func(context.Context) (string, error) { return scope, nil }}}
			return f.start(t, r.then(func(ctx context.Context, order *shoppb.Order) error {
				key, _ := idemconnect.Key(ctx)
				order.Item = fmt.Sprint(key)
				return nil
			}))
		}
		call, ctx := scoped("acme"), t.Context()
		testdb.Equal(t, "key", call(ctx, tea("k7")).ran(t).order.Item, "{acme /shop.v1.Shop/CreateOrder k7}")
		call(ctx, tea("k7"), "k7").replayed(t)
		for _, keys := range [][]string{{"k7"}, {"k7", "k7"}, {"k7, k7"}, {`"k7"`}} {
			call(ctx, tea(""), keys...).replayed(t)
		}
		scoped("other")(ctx, tea("k7")).ran(t)

		long := strings.Repeat("k", 256)
		for _, a := range []answer{call(ctx, tea("k7"), "k8"), call(ctx, tea(""), "k7", "k8"), call(ctx, tea(""), ""), call(ctx, tea(long)), call(ctx, tea(""), long)} {
			a.failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_INVALID")
		}
		call(ctx, tea("")).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_MISSING")
		testdb.Rows(t, pool, 2, 2)
	})
}

func TestAnOuterInterceptorsMetadataIsNotStored(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		for i, trace := range []string{"first", "second"} {
			r := &rig{pool: pool, outer: func(ctx context.Context) {
				addHeader(ctx, "trace", trace)
				addHeader(ctx, "cache", "outer")
			}}
			a := f.start(t, r.then(func(ctx context.Context, _ *shoppb.Order) error {
				addHeader(ctx, "trace", "handler")
				if info, ok := connect.CallInfoForHandlerContext(ctx); ok {
					info.ResponseHeader().Set("cache", "handler")
				}
				return nil
			}))(t.Context(), tea("k")).succeeded(t, [][]string{nil, {"true"}}[i])
			testdb.Equal(t, "trace", a.header.Get("trace"), []string{trace, "handler"})
			if f.name == "connect" {
				testdb.Equal(t, "cache", a.header.Get("cache"), []string{"handler"})
			}
		}
	})
}

func TestSendHeaderWaitsForTheCommit(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	call := overGRPC.start(t, (&rig{pool: pool}).then(func(ctx context.Context, order *shoppb.Order) error {
		if err := grpc.SendHeader(ctx, metadata.Pairs("location", "orders/1")); err != nil {
			return err
		}
		if method, _ := grpc.Method(ctx); method != shoppb.Shop_CreateOrder_FullMethodName || grpc.SetHeader(ctx, metadata.Pairs("too", "late")) == nil {
			t.Error("the handler's stream is unlike a real one")
		}
		if order.Item == "doomed" {
			_, _ = idemgrpc.Tx(ctx).Exec(ctx, "SELECT 1/0")
		}
		return nil
	}))
	doomed := call(t.Context(), &request{RequestId: "k", Item: "doomed"}).failed(t, codes.Internal, "INTERNAL_ERROR")
	testdb.Equal(t, "location", doomed.header.Get("location"), nil)
	testdb.Equal(t, "location", call(t.Context(), tea("k")).ran(t).header.Get("location"), []string{"orders/1"})
	testdb.Equal(t, "location", call(t.Context(), tea("k")).replayed(t).header.Get("location"), []string{"orders/1"})

	early := &rig{pool: pool, outer: func(ctx context.Context) { _ = grpc.SendHeader(ctx, nil) }}
	testdb.Equal(t, "code", overGRPC.start(t, early)(t.Context(), tea("k")).code, codes.OK)
	early.logged(t, "must not call SendHeader")
}

func TestDatabaseSQLAndOptions(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		events := make(chan string, 8)
		cfg := idemgrpc.Config{Options: []pgidem.Option{pgidem.WithEncryption(testdb.NewAEAD(t)), pgidem.WithObserver(func(_ context.Context, e pgidem.Event) {
			events <- fmt.Sprint(e.Outcome, " ", e.Route)
		})}}
		db := stdlib.OpenDB(*pool.Config().ConnConfig)
		defer db.Close()
		standIn := idemsql.NewDB(db)
		call := f.start(t, &rig{sql: db, cfg: cfg, handle: func(ctx context.Context, req *request) (*shoppb.Order, error) {
			_, err := standIn.ExecContext(ctx, "INSERT INTO orders (item) VALUES ('tea')")
			if err == nil {
				_, err = idemsql.Tx(ctx).ExecContext(ctx, "INSERT INTO orders (item) VALUES (nullif($1, ''))", req.Item)
			}
			return &shoppb.Order{Item: "confidential"}, err
		}})
		call(t.Context(), &request{RequestId: "k"}).failed(t, codes.Unknown, "")
		call(t.Context(), tea("k")).ran(t)
		testdb.Equal(t, "item", f.start(t, &rig{pool: pool, cfg: cfg})(t.Context(), tea("k")).replayed(t).order.Item, "confidential")
		call(t.Context(), tea("k"), "other").failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_INVALID")
		for _, want := range []string{"rolled_back", "executed", "replayed", "invalid"} {
			testdb.Equal(t, "event", <-events, want+" /shop.v1.Shop/CreateOrder")
		}

		// Without the cipher the row is unreadable, and must not run again.
		f.start(t, &rig{pool: pool})(t.Context(), tea("k")).failed(t, codes.Internal, "INTERNAL_ERROR")
		testdb.Rows(t, pool, 2, 1)
	})
}
