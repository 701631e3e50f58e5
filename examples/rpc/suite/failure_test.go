package suite

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
)

func TestAFailureRollsBackAndFreesTheKey(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		conflict := func(ctx context.Context) error {
			_, err := idemconnect.Tx(ctx).Exec(ctx, "DO $$BEGIN RAISE serialization_failure; END$$")
			return err
		}
		for _, c := range []struct {
			name        string
			after       func(context.Context, *shoppb.Order) error
			code        codes.Code
			reason, log string
		}{
			{"a status", func(context.Context, *shoppb.Order) error { return status.Error(codes.FailedPrecondition, "sold out") }, codes.FailedPrecondition, "", ""},
			{"a server fault", func(context.Context, *shoppb.Order) error { return status.Error(codes.Internal, "sold out") }, codes.Internal, "", ""},
			{"a plain error", func(context.Context, *shoppb.Order) error { return errors.New("sold out") }, codes.Unknown, "", ""},
			{"a panic", func(context.Context, *shoppb.Order) error { panic("oops") }, codes.DataLoss, "", ""},
			{"a conflict", func(ctx context.Context, _ *shoppb.Order) error { return conflict(ctx) }, codes.Unavailable, "UNAVAILABLE", "40001"},
			{"a conflict that the handler judged", func(ctx context.Context, _ *shoppb.Order) error {
				_ = conflict(ctx)
				return status.Error(codes.Aborted, "sold out")
			}, codes.Aborted, "", ""},
			{"a swallowed error", func(ctx context.Context, _ *shoppb.Order) error {
				_, _ = idemconnect.Tx(ctx).Exec(ctx, "SELECT 1/0")
				return nil
			}, codes.Internal, "INTERNAL_ERROR", "22012"},
			{"text that is not UTF-8", func(_ context.Context, order *shoppb.Order) error {
				order.Item = "caf\xe9"
				return nil
			}, codes.Internal, "INTERNAL_ERROR", "invalid UTF-8"},
			{"a response too large", func(_ context.Context, order *shoppb.Order) error {
				order.Item = strings.Repeat("x", 4<<20)
				return nil
			}, codes.Internal, "INTERNAL_ERROR", "MaxResponseBytes"},
			{"a newline in metadata", func(ctx context.Context, _ *shoppb.Order) error {
				addTrailer(ctx, "note", "a\nb")
				return nil
			}, codes.Internal, "INTERNAL_ERROR", "control character"},
		} {
			t.Run(c.name, func(t *testing.T) {
				r := (&rig{pool: pool}).then(func(ctx context.Context, order *shoppb.Order) error {
					addHeader(ctx, "from", "handler")
					return c.after(ctx, order)
				})
				work := r.handle
				r.handle = func(ctx context.Context, req *request) (*shoppb.Order, error) {
					idemconnect.Tx(ctx) // so that a refusal rolls back too, and a call with no key
					return work(ctx, req)
				}
				call := f.start(t, r)
				for _, key := range []string{"k", ""} {
					a := call(t.Context(), tea(key)).failed(t, c.code, c.reason)
					if c.reason != "" {
						r.logged(t, c.log)
						testdb.Equal(t, "from", a.header.Get("from"), nil)
					} else if c.code != codes.DataLoss {
						testdb.Equal(t, "the handler's error", append(a.header.Get("from"), a.message), []string{"handler", "sold out"})
					}
					testdb.Rows(t, pool, 0, 0)
				}
			})
		}
		f.start(t, &rig{pool: pool})(t.Context(), tea("k")).ran(t)
	})
}

func TestWhatOnlyConnectCannotSendRollsBack(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	r := (&rig{pool: pool}).then(func(ctx context.Context, order *shoppb.Order) error {
		if info, _ := connect.CallInfoForHandlerContext(ctx); order.Item == "raw" {
			info.ResponseHeader().Set("Token-Bin", "not base64!")
		} else {
			order.Receipt = &anypb.Any{TypeUrl: "type.googleapis.com/not.Linked", Value: []byte{8, 1}}
		}
		return nil
	})
	call := overJSON.start(t, r)
	call(t.Context(), tea("k")).failed(t, codes.Internal, "INTERNAL_ERROR")
	r.logged(t, "no JSON form")
	call(t.Context(), &request{RequestId: "k", Item: "raw"}).failed(t, codes.Internal, "INTERNAL_ERROR")
	r.logged(t, "EncodeBinaryHeader")
	testdb.Rows(t, pool, 0, 0)
}

// hold starts a call with the key k that stays in flight until finish.
func hold(t *testing.T, f framework, pool *pgxpool.Pool) (finish func()) {
	entered, release, done := make(chan bool), make(chan bool), make(chan answer, 1)
	call := f.start(t, (&rig{pool: pool}).then(func(ctx context.Context, _ *shoppb.Order) error {
		close(entered)
		select {
		case <-release:
		case <-ctx.Done():
		}
		return nil
	}))
	go func() { done <- call(t.Context(), tea("k")) }()
	<-entered
	return func() {
		close(release)
		testdb.Equal(t, "the code of the held call", (<-done).code, codes.OK)
	}
}

func TestADuplicateInFlight(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		finish := hold(t, f, pool)
		call := f.start(t, &rig{pool: pool, cfg: idemgrpc.Config{RetryAfter: 1500 * time.Millisecond}})
		a := call(t.Context(), tea("k")).failed(t, codes.Unavailable, "IDEMPOTENCY_KEY_IN_FLIGHT")
		testdb.Equal(t, "RetryInfo", a.retry.GetRetryDelay().AsDuration(), 1500*time.Millisecond)
		testdb.Equal(t, "pushback", a.trailer.Get("grpc-retry-pushback-ms"), []string{"1500"})
		if f.name == "connect" {
			testdb.Equal(t, "Retry-After", a.header.Get("retry-after"), []string{"2"})
		}
		finish()
		call(t.Context(), tea("k")).replayed(t)
		testdb.Rows(t, pool, 1, 1)
	})
}

func TestTheDatabaseFails(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		proxy, err := pgproxy.Start(pool.Config().ConnString())
		testdb.Must(t, err)
		defer proxy.Close()
		r := &rig{pool: testdb.Connect(t, proxy.URL), cfg: idemgrpc.Config{KeylessTx: true}}
		call := f.start(t, r)

		proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
			if m.ConfirmsCommit() {
				return pgproxy.CutBefore
			}
			return pgproxy.Pass
		})
		call(t.Context(), tea("k")).failed(t, codes.Unavailable, "UNAVAILABLE")
		// With no key, a retry policy must not repeat the call.
		call(t.Context(), tea("")).failed(t, codes.Unknown, "OUTCOME_UNKNOWN")
		r.logged(t, "the answer to COMMIT was lost")
		proxy.Filter(nil)
		call(t.Context(), tea("k")).replayed(t)

		proxy.Filter(func(pgproxy.Message) pgproxy.Action { return pgproxy.CutBefore })
		call(t.Context(), tea("k2")).failed(t, codes.Unavailable, "UNAVAILABLE")
		testdb.Rows(t, pool, 2, 1)

		testdb.Exec(t, pool, "DROP SCHEMA pgidem CASCADE")
		r = &rig{pool: pool}
		f.start(t, r)(t.Context(), tea("k")).failed(t, codes.Internal, "INTERNAL_ERROR")
		r.logged(t, "migrations.Up")
	})
}

func TestAFailingScopeRunsNothing(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		r := &rig{pool: pool, cfg: idemgrpc.Config{KeylessTx: true, Scope: func(context.Context) (string, error) { return "", context.Canceled }}}
		call := f.start(t, r)
		call(t.Context(), tea("k")).failed(t, codes.Internal, "INTERNAL_ERROR")
		call(t.Context(), tea("")).failed(t, codes.Internal, "INTERNAL_ERROR")
		r.logged(t, "Config.Scope")
		testdb.Rows(t, pool, 0, 0)
	})
}

func TestAClientThatGivesUp(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		for orders, grace := range []time.Duration{0, time.Minute} {
			ctx, cancel := context.WithCancel(t.Context())
			var gone atomic.Pointer[context.Context]
			ended := make(chan bool, 1)
			r := &rig{pool: pool, outer: func(ctx context.Context) { gone.Store(&ctx) }, cfg: idemgrpc.Config{Options: []pgidem.Option{
				pgidem.WithGracePeriod(grace), pgidem.WithObserver(func(context.Context, pgidem.Event) { ended <- true }),
			}}}
			f.start(t, r.then(func(ctx context.Context, _ *shoppb.Order) error {
				cancel()
				<-(*gone.Load()).Done()
				return ctx.Err()
			}))(ctx, tea("k")).failed(t, codes.Canceled, "")
			<-ended
			testdb.Rows(t, pool, orders, orders)
			testdb.Equal(t, "log", r.log.String(), "")
		}
		f.start(t, &rig{pool: pool})(t.Context(), tea("k")).replayed(t)
	})
}
