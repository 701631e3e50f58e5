package suite

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestMetadataCommitsOnlyIfAClientTakesIt(t *testing.T) {
	t.Parallel()
	const mib, nearly = 1 << 20, -1 << 10
	overWeb := framework{"web", (*rig).serveConnect, dialConnect(connect.WithGRPCWeb())}
	grpcToConnect := framework{"grpc to connect", (*rig).serveConnect, dialGRPC}
	for _, c := range []struct {
		name            string
		over            framework
		field           string
		header, trailer int
		behind, ok      bool
	}{
		{name: "each nearly full", over: overGRPC, field: "x", header: 16*mib + nearly, trailer: 16*mib + nearly, ok: true},
		{name: "a trailer", over: overGRPC, field: "x", trailer: 16 * mib},
		{name: "a header", over: overGRPC, field: "x", header: 20 * mib},
		{name: "a cookie", over: overGRPC, field: "set-cookie", header: 20 * mib},
		{name: "base64", over: overGRPC, field: "x-bin", trailer: 13 * mib},
		{name: "behind the middleware", over: overGRPC, field: "x", trailer: 20 * mib, behind: true},
		{name: "more than Connect takes", over: grpcToConnect, field: "x", trailer: 11 * mib, ok: true},
		{name: "nearly full", over: overConnect, field: "x", header: 5 * mib, trailer: 5*mib + nearly, ok: true},
		{name: "both together", over: overConnect, field: "x", header: 5 * mib, trailer: 5 * mib},
		{name: "a trailer is in the body", over: overWeb, field: "x", trailer: 17 * mib, ok: true},
		{name: "a header", over: overWeb, field: "x", header: 10 * mib},
	} {
		t.Run(c.over.name+"/"+c.name, func(t *testing.T) {
			r := (&rig{pool: testdb.New(t), cfg: idemgrpc.Config{KeylessTx: true}}).then(func(ctx context.Context, _ *shoppb.Order) error {
				addHeader(ctx, c.field, strings.Repeat("x", c.header))
				addTrailer(ctx, c.field, strings.Repeat("x", c.trailer))
				return nil
			})
			if c.behind {
				r.middleware = newMiddleware(t, r.pool, idemhttp.Config{})
			}
			a := c.over.start(t, r)(t.Context(), tea(""))
			if c.ok {
				testdb.Equal(t, "trailer", len(strings.Join(a.ran(t).trailer.Get(c.field), "")), c.trailer)
				testdb.Rows(t, r.pool, 1, 0)
				return
			}
			a.failed(t, codes.Internal, "INTERNAL_ERROR")
			r.logged(t, "that a client takes")
			testdb.Rows(t, r.pool, 0, 0)
		})
	}
}

func TestMaxResponseBytesRaisesTheLimitOnMetadata(t *testing.T) {
	t.Parallel()
	r := (&rig{pool: testdb.New(t), cfg: idemgrpc.Config{MaxResponseBytes: 18 << 20}}).then(func(ctx context.Context, _ *shoppb.Order) error {
		addTrailer(ctx, "x", strings.Repeat("x", 17<<20))
		return nil
	})
	clientOn(connGRPC(t, r.serveGRPC(t), grpc.WithMaxHeaderListSize(18<<20)))(t.Context(), tea("k")).ran(t)
	testdb.Rows(t, r.pool, 1, 1)
}

func TestMetadataIsLimitedBehindAMiddlewareWhoseOperationIsTheMethod(t *testing.T) {
	t.Parallel()
	r := (&rig{pool: testdb.New(t)}).then(func(ctx context.Context, _ *shoppb.Order) error {
		addTrailer(ctx, "x", strings.Repeat("x", 20<<20))
		return nil
	})
	r.middleware = newMiddleware(t, r.pool, idemhttp.Config{Operation: func(r *http.Request) string { return r.URL.Path }})
	overGRPC.start(t, r)(t.Context(), tea(""), "k").failed(t, codes.Internal, "INTERNAL_ERROR")
	testdb.Rows(t, r.pool, 0, 0)
}
