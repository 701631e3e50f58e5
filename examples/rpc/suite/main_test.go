package suite

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/examples/rpc/shoppb/shoppbconnect"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestMain(m *testing.M) { testdb.Main(m) }

type (
	request = shoppb.CreateOrderRequest
	handle  = func(context.Context, *request) (*shoppb.Order, error)
)

// A rig is a server to be started with either framework. Only pool is required.
type rig struct {
	pool *pgxpool.Pool
	// sql, if set, is what the interceptor is on.
	sql *sql.DB
	cfg idemgrpc.Config
	// bare leaves KeyField as it is. Otherwise it defaults to request_id.
	bare bool
	// handle serves every method. The default is insert.
	handle handle
	// outer runs in an interceptor before ours.
	outer func(context.Context)
	// second, if set, is the pool of a second interceptor inside the first.
	second *pgxpool.Pool
	// secondCfg, if set, is its Config in place of cfg.
	secondCfg *idemgrpc.Config
	// middleware, if set, wraps the server as an http.Handler.
	middleware func(http.Handler) http.Handler
	log        testdb.Log
}

func (r *rig) insert(ctx context.Context, req *request) (*shoppb.Order, error) {
	order := &shoppb.Order{Item: req.GetItem()}
	return order, pgidem.NewDB(r.pool).QueryRow(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING id", order.Item).Scan(&order.Id)
}

// then makes the handler insert, and go on to after.
func (r *rig) then(after func(context.Context, *shoppb.Order) error) *rig {
	r.handle = func(ctx context.Context, req *request) (*shoppb.Order, error) {
		order, err := r.insert(ctx, req)
		if err == nil {
			err = after(ctx, order)
		}
		return order, err
	}
	return r
}

// A framework starts a rig and calls it.
type framework struct {
	name  string
	serve func(*rig, *testing.T) (address string)
	dial  func(t *testing.T, address string) client
}

var (
	overGRPC    = framework{"grpc", (*rig).serveGRPC, dialGRPC}
	overConnect = framework{"connect", (*rig).serveConnect, dialConnect()}
	overJSON    = framework{"json", (*rig).serveConnect, dialConnect(connect.WithProtoJSON())}
)

func (f framework) start(t *testing.T, r *rig) client { return f.dial(t, f.serve(r, t)) }

// both runs test for each framework, on a database of its own.
func both(t *testing.T, test func(*testing.T, framework, *pgxpool.Pool)) {
	t.Parallel()
	for _, f := range []framework{overGRPC, overConnect} {
		t.Run(f.name, func(t *testing.T) { test(t, f, testdb.New(t)) })
	}
}

func (r *rig) config() idemgrpc.Config       { return r.complete(r.cfg) }
func (r *rig) secondConfig() idemgrpc.Config { return r.complete(*cmp.Or(r.secondCfg, &r.cfg)) }

func (r *rig) complete(cfg idemgrpc.Config) idemgrpc.Config {
	if r.handle == nil {
		r.handle = r.insert
	}
	if cfg.Scope == nil {
		cfg.Scope = idemgrpc.SingleTenant
	}
	if cfg.KeyField == nil && !r.bare {
		cfg.KeyField = named("request_id")
	}
	cfg.Logger = slog.New(slog.NewTextHandler(&r.log, nil))
	return cfg
}

func (r *rig) serveGRPC(t *testing.T) string {
	chain := []grpc.UnaryServerInterceptor{func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (_ any, err error) {
		defer func() {
			if recover() != nil {
				err = status.Error(codes.DataLoss, "recovered")
			}
		}()
		if r.outer != nil {
			r.outer(ctx)
		}
		return next(ctx, req)
	}}
	add := func(interceptor grpc.UnaryServerInterceptor, err error) {
		testdb.Must(t, err)
		chain = append(chain, interceptor)
	}
	if r.sql != nil {
		add(idemgrpc.InterceptorSQL(r.sql, r.config()))
	} else {
		add(idemgrpc.Interceptor(r.pool, r.config()))
	}
	if r.second != nil {
		add(idemgrpc.Interceptor(r.second, r.secondConfig()))
	}
	server := grpc.NewServer(grpc.ChainUnaryInterceptor(chain...), grpc.WaitForHandlers(true))
	shoppb.RegisterShopServer(server, grpcShop{handle: r.handle})
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	if r.middleware != nil {
		return serveHTTP(t, r.middleware(server)).Listener.Addr().String()
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testdb.Must(t, err)
	go server.Serve(listener) //nolint:errcheck // the test's calls would fail
	t.Cleanup(server.Stop)
	return listener.Addr().String()
}

func (r *rig) serveConnect(t *testing.T) string {
	chain := []connect.Interceptor{connect.UnaryInterceptorFunc(func(next connect.UnaryFunc) connect.UnaryFunc {
		return func(ctx context.Context, req connect.AnyRequest) (response connect.AnyResponse, err error) {
			defer func() {
				if recover() != nil {
					err = connect.NewError(connect.CodeDataLoss, errors.New("recovered"))
				}
			}()
			if r.outer != nil {
				r.outer(ctx)
			}
			if response, err = next(ctx, req); err == nil {
				_ = response.Any().(*shoppb.Order) // outer interceptors get the generated type from a replay too
			}
			return response, err
		}
	})}
	add := func(interceptor connect.Interceptor, err error) {
		testdb.Must(t, err)
		chain = append(chain, interceptor)
	}
	cfg := idemconnect.Config(r.config())
	if r.sql != nil {
		add(idemconnect.InterceptorSQL(r.sql, cfg))
	} else {
		add(idemconnect.Interceptor(r.pool, cfg))
	}
	if r.second != nil {
		add(idemconnect.Interceptor(r.second, idemconnect.Config(r.secondConfig())))
	}
	_, handler := shoppbconnect.NewShopHandler(connectShop{r.handle}, connect.WithInterceptors(chain...))
	if r.middleware != nil {
		handler = r.middleware(handler)
	}
	return serveHTTP(t, handler).Listener.Addr().String()
}

func serveHTTP(t *testing.T, handler http.Handler) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols = h2c()
	server.Config.Protocols.SetHTTP1(true)
	server.Start()
	t.Cleanup(server.Close)
	return server
}

func newMiddleware(t *testing.T, pool *pgxpool.Pool, cfg idemhttp.Config) func(http.Handler) http.Handler {
	if cfg.Scope == nil {
		cfg.Scope = idemhttp.SingleTenant
	}
	middleware, err := idemhttp.Middleware(pool, cfg)
	testdb.Must(t, err)
	return middleware
}

func h2c() *http.Protocols {
	protocols := &http.Protocols{}
	protocols.SetUnencryptedHTTP2(true)
	return protocols
}

type grpcShop struct {
	shoppb.UnimplementedShopServer
	handle handle
}

func (s grpcShop) CreateOrder(ctx context.Context, req *request) (*shoppb.Order, error) {
	return s.handle(ctx, req)
}

func (s grpcShop) GetOrder(ctx context.Context, _ *shoppb.GetOrderRequest) (*shoppb.Order, error) {
	return s.handle(ctx, nil)
}

func (s grpcShop) ListOrders(_ *shoppb.ListOrdersRequest, stream grpc.ServerStreamingServer[shoppb.Order]) error {
	order, err := s.handle(stream.Context(), nil)
	if err != nil {
		return err
	}
	return stream.Send(order)
}

type connectShop struct{ handle handle }

func (s connectShop) CreateOrder(ctx context.Context, req *connect.Request[request]) (*connect.Response[shoppb.Order], error) {
	order, err := s.handle(ctx, req.Msg)
	if st, ok := status.FromError(err); ok && err != nil {
		err = connect.NewError(connect.Code(st.Code()), errors.New(st.Message()))
	}
	if err != nil {
		return nil, err
	}
	response := connect.NewResponse(order)
	response.Header().Set("On-Response", "header")
	response.Trailer().Set("On-Response", "trailer")
	return response, nil
}

func (s connectShop) GetOrder(ctx context.Context, _ *connect.Request[shoppb.GetOrderRequest]) (*connect.Response[shoppb.Order], error) {
	return s.CreateOrder(ctx, connect.NewRequest(&request{}))
}

func (s connectShop) ListOrders(ctx context.Context, _ *connect.Request[shoppb.ListOrdersRequest], stream *connect.ServerStream[shoppb.Order]) error {
	order, err := s.handle(ctx, nil)
	if err != nil {
		return err
	}
	return stream.Send(order)
}

// addHeader and addTrailer set metadata on a call of either framework.
func addHeader(ctx context.Context, name, value string) {
	if info, ok := connect.CallInfoForHandlerContext(ctx); ok {
		info.ResponseHeader().Add(name, onWire(name, value))
	} else if err := grpc.SetHeader(ctx, metadata.Pairs(name, value)); err != nil {
		panic(err)
	}
}

func addTrailer(ctx context.Context, name, value string) {
	if info, ok := connect.CallInfoForHandlerContext(ctx); ok {
		info.ResponseTrailer().Add(name, onWire(name, value))
	} else if err := grpc.SetTrailer(ctx, metadata.Pairs(name, value)); err != nil {
		panic(err)
	}
}

func onWire(name, value string) string {
	if strings.HasSuffix(name, "-bin") {
		return connect.EncodeBinaryHeader([]byte(value))
	}
	return value
}

// An answer is what a client of either framework sees.
type answer struct {
	order           *shoppb.Order
	header, trailer metadata.MD
	code            codes.Code
	message, reason string
	retry           *errdetails.RetryInfo
}

func (a *answer) addDetail(detail any) {
	switch detail := detail.(type) {
	case *errdetails.ErrorInfo:
		a.reason = detail.GetReason()
	case *errdetails.RetryInfo:
		a.retry = detail
	}
}

func (a answer) ran(t *testing.T) answer      { t.Helper(); return a.succeeded(t, nil) }
func (a answer) replayed(t *testing.T) answer { t.Helper(); return a.succeeded(t, []string{"true"}) }

func (a answer) succeeded(t *testing.T, marker []string) answer {
	t.Helper()
	if a.code != codes.OK {
		t.Fatalf("the call failed: %v: %s", a.code, a.message)
	}
	testdb.Equal(t, "idempotent-replayed", a.header.Get("idempotent-replayed"), marker)
	return a
}

// failed also checks that retry information comes with our UNAVAILABLE, and only with that.
func (a answer) failed(t *testing.T, code codes.Code, reason string) answer {
	t.Helper()
	if a.code != code || a.reason != reason {
		t.Errorf("got %v %q (%s), want %v %q", a.code, a.reason, a.message, code, reason)
	}
	retriable := code == codes.Unavailable && reason != ""
	testdb.Equal(t, "has RetryInfo", a.retry != nil, retriable)
	testdb.Equal(t, "has pushback", len(a.trailer.Get("grpc-retry-pushback-ms")) == 1, retriable)
	if reason != "" && (strings.Contains(a.message, "SQLSTATE") || strings.Contains(a.message, "pgidem")) {
		t.Errorf("the client sees the cause: %s", a.message)
	}
	return a
}

// A client calls CreateOrder, with keys as its idempotency-key metadata.
type client func(ctx context.Context, req *request, keys ...string) answer

func connGRPC(t *testing.T, address string, options ...grpc.DialOption) *grpc.ClientConn {
	conn, err := grpc.NewClient(address, append(options, grpc.WithTransportCredentials(insecure.NewCredentials()))...)
	testdb.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func dialGRPC(t *testing.T, address string) client { return clientOn(connGRPC(t, address)) }

func clientOn(conn *grpc.ClientConn) client {
	return func(ctx context.Context, req *request, keys ...string) (a answer) {
		for _, key := range keys {
			ctx = metadata.AppendToOutgoingContext(ctx, "idempotency-key", key)
		}
		order, err := shoppb.NewShopClient(conn).CreateOrder(ctx, req, grpc.Header(&a.header), grpc.Trailer(&a.trailer))
		s := status.Convert(err)
		a.order, a.code, a.message = order, s.Code(), s.Message()
		for _, detail := range s.Details() {
			a.addDetail(detail)
		}
		return a
	}
}

func dialConnect(options ...connect.ClientOption) func(*testing.T, string) client {
	return func(t *testing.T, address string) client {
		transport := &http.Transport{}
		t.Cleanup(transport.CloseIdleConnections)
		shop := shoppbconnect.NewShopClient(&http.Client{Transport: transport}, "http://"+address, options...)
		return func(ctx context.Context, req *request, keys ...string) answer {
			call := connect.NewRequest(req)
			call.Header()["Idempotency-Key"] = keys
			response, err := shop.CreateOrder(ctx, call)
			var failure *connect.Error
			if !errors.As(err, &failure) {
				return answer{order: response.Msg, header: asMD(response.Header()), trailer: asMD(response.Trailer())}
			}
			a := answer{code: codes.Code(failure.Code()), message: failure.Message(), header: asMD(failure.Meta()), trailer: asMD(failure.Meta())}
			for _, detail := range failure.Details() {
				value, _ := detail.Value()
				a.addDetail(value)
			}
			return a
		}
	}
}

func asMD(header http.Header) metadata.MD {
	md := metadata.MD{}
	for name, values := range header {
		for _, value := range values {
			if strings.HasSuffix(name, "-Bin") {
				decoded, _ := connect.DecodeBinaryHeader(value)
				value = string(decoded)
			}
			md.Append(name, value)
		}
	}
	return md
}

func tea(key string) *request { return &request{RequestId: key, Item: "tea"} }

func (r *rig) logged(t *testing.T, text string) {
	t.Helper()
	if r.log.Count(text) == 0 {
		t.Errorf("the log lacks %q:\n%s", text, &r.log)
	}
}
