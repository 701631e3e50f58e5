package suite

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc/codes"

	"github.com/pgidem/idempotency/examples/rpc/shop"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
)

// retrying returns a grpc-go client with the example's retry policy.
func retrying(t *testing.T, address string) client {
	conn, err := shop.Dial(address)
	testdb.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return clientOn(conn)
}

// lossy returns a proxy that cuts the client's connection in place of the first two replies.
func lossy(t *testing.T, backend string) (address string, attempts *atomic.Int64) {
	attempts = &atomic.Int64{}
	transport := &http.Transport{Protocols: h2c()}
	t.Cleanup(transport.CloseIdleConnections)
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: backend})
	forward.Transport = transport
	forward.ModifyResponse = func(*http.Response) error {
		if attempts.Add(1) <= 2 {
			return errors.New("dropped")
		}
		return nil
	}
	var proxy atomic.Pointer[httptest.Server]
	forward.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { proxy.Load().CloseClientConnections() }
	proxy.Store(serveHTTP(t, forward))
	return proxy.Load().Listener.Addr().String(), attempts
}

func TestGRPCsRetryPolicyGetsPastLostReplies(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		address, attempts := lossy(t, f.serve(&rig{pool: pool}, t))
		testdb.Equal(t, "id", retrying(t, address)(t.Context(), tea("k")).replayed(t).order.Id, 1)
		testdb.Equal(t, "attempts", attempts.Load(), 3)
		testdb.Rows(t, pool, 1, 1)
	})
}

func TestAConnectClientGetsPastLostReplies(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	address, _ := lossy(t, overConnect.serve(&rig{pool: pool}, t))
	call := overConnect.dial(t, address)
	call(t.Context(), tea("k")).failed(t, codes.Unavailable, "")
	call(t.Context(), tea("k")).failed(t, codes.Unavailable, "")
	call(t.Context(), tea("k")).replayed(t)
	testdb.Rows(t, pool, 1, 1)
}

func TestGRPCsRetryPolicyWaitsOutADuplicateButNotAMismatch(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	finish := hold(t, overGRPC, pool)
	var attempts atomic.Int64
	r := &rig{pool: pool, cfg: idemgrpc.Config{RetryAfter: time.Millisecond}, outer: func(context.Context) {
		if attempts.Add(1) == 3 {
			finish()
		}
	}}
	call := retrying(t, overGRPC.serve(r, t))
	call(t.Context(), tea("k")).replayed(t)
	call(t.Context(), &request{RequestId: "k", Item: "coffee"}).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
	testdb.Equal(t, "attempts", attempts.Load(), 4)
	testdb.Rows(t, pool, 1, 1)
}

// The docs state this limit. If the test fails, connect-go has lifted it.
func TestGRPCsRetryPolicyIgnoresAConnectServersErrors(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	defer hold(t, overConnect, pool)()
	var attempts atomic.Int64
	r := &rig{pool: pool, outer: func(context.Context) { attempts.Add(1) }}
	retrying(t, overConnect.serve(r, t))(t.Context(), tea("k")).failed(t, codes.Unavailable, "IDEMPOTENCY_KEY_IN_FLIGHT")
	testdb.Equal(t, "attempts", attempts.Load(), 1)
}
