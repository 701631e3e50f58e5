package recipes

import (
	"context"
	"net"
	"net/http"
	"testing"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	shopgw "github.com/pgidem/idempotency/examples/recipes/shopgw"
	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type rpcShop struct {
	shoppb.UnimplementedShopServer
	shop *shop
}

func (r rpcShop) CreateOrder(ctx context.Context, request *shoppb.CreateOrderRequest) (*shoppb.Order, error) {
	id, err := r.shop.order(ctx, request.GetItem())
	if err != nil {
		return nil, status.Error(codes.Internal, err.Error())
	}
	return &shoppb.Order{Id: id, Item: request.GetItem()}, nil
}

// throughEndpoint puts mux before a gRPC server that has the interceptor.
func (s *shop) throughEndpoint(mux *runtime.ServeMux) poster {
	idempotent, err := idemgrpc.Interceptor(s.pool, idemgrpc.Config{Scope: idemgrpc.SingleTenant, Methods: []string{shoppb.Shop_CreateOrder_FullMethodName}})
	testdb.Must(s, err)
	server := grpc.NewServer(grpc.ChainUnaryInterceptor(idempotent))
	shoppb.RegisterShopServer(server, rpcShop{shop: s})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testdb.Must(s, err)
	go server.Serve(listener) //nolint:errcheck // the calls would fail
	s.Cleanup(server.Stop)
	testdb.Must(s, shopgw.RegisterShopHandlerFromEndpoint(s.Context(), mux, listener.Addr().String(),
		[]grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())}))
	return s.serve(mux)
}

func (s *shop) serveInProcess(idempotent func(http.Handler) http.Handler) poster {
	handler, err := inProcess(s.Context(), rpcShop{shop: s}, idempotent)
	testdb.Must(s, err)
	return s.serve(handler)
}

const (
	tea       = `{"item":"tea"}`
	teaWithID = `{"item":"tea","requestId":"r"}`
)

var ordered = reply{Status: 200, Body: `"tea"`}

func TestGateway(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		start            func(*shop) poster
		inFlight, reused reply
	}{
		"through an endpoint": {
			func(s *shop) poster { return s.throughEndpoint(endpointMux()) },
			reply{Status: 503, Body: "IDEMPOTENCY_KEY_IN_FLIGHT", RetryAfter: "1"},
			reply{Status: 400, Body: "IDEMPOTENCY_KEY_REUSED"},
		},
		"in-process": {
			func(s *shop) poster { return s.serveInProcess(s.middleware(idemhttp.Config{})) },
			reply{Status: 409, Body: "idempotency_key_in_flight", RetryAfter: "1"},
			reply{Status: 409, Body: "idempotency_key_reused"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShop(t)
			post := test.start(s)
			send := func() reply { return post(tea, key("k")...) }

			s.next <- sellOut
			s.is("a failure", send(), reply{Status: 500, Body: "sold out"})
			testdb.Rows(t, s.pool, 0, 0)

			finish := s.hold(send)
			s.is("in flight", send(), test.inFlight)
			first := finish(nil)
			s.is("the first", first, ordered)
			s.is("a retry", send(), first.replayed())
			s.is("another request", post(`{"item":"coffee"}`, key("k")...), test.reused)
			s.is("two keys", post(tea, append(key("a"), key("b")...)...), reply{Status: 400})
			testdb.Rows(t, s.pool, 1, 1)

			s.is("no key", post(tea), ordered)
			testdb.Rows(t, s.pool, 2, 1)
		})
	}
}

func TestGatewayWithoutTheRecipe(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*shop) poster{
		"through an endpoint": func(s *shop) poster { return s.throughEndpoint(runtime.NewServeMux()) },
		"in-process":          func(s *shop) poster { return s.serveInProcess(func(h http.Handler) http.Handler { return h }) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShop(t)
			post := start(s)
			s.is("the first", post(tea, key("k")...), ordered)
			s.is("a retry", post(tea, key("k")...), ordered)
			testdb.Rows(t, s.pool, 2, 0)
		})
	}
}

func TestGatewayRequestID(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	post := s.throughEndpoint(runtime.NewServeMux())
	send := func() reply { return post(teaWithID) }
	finish := s.hold(send)
	s.is("without the recipe, no Retry-After", send(), reply{Status: 503, Body: "IDEMPOTENCY_KEY_IN_FLIGHT"})
	first := finish(nil)
	s.is("without the recipe, no replay header", send(), first)
	s.is("with it", s.throughEndpoint(endpointMux())(teaWithID), first.replayed())
	testdb.Rows(t, s.pool, 1, 1)

	s.is("in-process, it is no key", s.serveInProcess(s.middleware(idemhttp.Config{}))(teaWithID), ordered)
	testdb.Rows(t, s.pool, 2, 1)
}

func TestGatewayKeyThatIsNotASCII(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.is("the recipe", s.throughEndpoint(endpointMux())(tea, key("clé")...), reply{Status: 500, Body: "non-printable ASCII"})
	testdb.Rows(t, s.pool, 0, 0)

	post := s.throughEndpoint(runtime.NewServeMux(runtime.WithIncomingHeaderMatcher(func(name string) (string, bool) {
		return name, name == "Idempotency-Key"
	})))
	s.is("a header matcher", post(tea, key("clé")...), ordered)
	testdb.Rows(t, s.pool, 1, 0)

	s.is("in-process", s.serveInProcess(s.middleware(idemhttp.Config{}))(tea, key("clé")...), ordered)
	testdb.Rows(t, s.pool, 2, 1)
}
