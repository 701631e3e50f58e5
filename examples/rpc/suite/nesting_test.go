package suite

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// movesTheKey tries keys in the field alone and in metadata, in each order, for four effects.
func movesTheKey(t *testing.T, r *rig, call client) {
	t.Helper()
	ctx := t.Context()
	first := call(ctx, tea("a")).ran(t)
	testdb.Equal(t, "order", call(ctx, tea("a"), "a").replayed(t).order.GetId(), first.order.GetId())
	call(ctx, tea("b")).ran(t)
	call(ctx, tea(""), "b").replayed(t)

	call(ctx, tea("c"), "c").ran(t)
	call(ctx, tea("c")).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
	call(ctx, tea("c"), "c").replayed(t)
	call(ctx, tea(""), "d").ran(t)
	call(ctx, tea("d")).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")

	orders, err := rowsOf(r.pool, "orders")(ctx)
	testdb.Must(t, err)
	testdb.Equal(t, "orders", orders, 4)
	testdb.Equal(t, "log", r.log.String(), "")
}

func TestAKeyThatMovesBehindTheMiddleware(t *testing.T) {
	for name, skip := range map[string]bool{"default": false, "SkipKeyless": true} {
		t.Run(name, func(t *testing.T) {
			both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
				r := &rig{pool: pool, middleware: newMiddleware(t, pool, idemhttp.Config{SkipKeyless: skip})}
				movesTheKey(t, r, f.start(t, r))
			})
		})
	}
}

func TestAKeyThatMovesBehindAnInterceptor(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		acme := func(context.Context) (string, error) { return "acme", nil }
		r := &rig{pool: pool, second: pool, cfg: idemgrpc.Config{Scope: acme, KeyField: named("")}, secondCfg: &idemgrpc.Config{}}
		movesTheKey(t, r, f.start(t, r))

		// In one scope the two have one row, and only their fingerprints differ.
		call := f.start(t, &rig{pool: pool, second: pool, cfg: r.cfg, secondCfg: &idemgrpc.Config{Scope: acme}})
		call(t.Context(), tea("e")).ran(t)
		call(t.Context(), tea("e"), "e").failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
		call(t.Context(), tea("f"), "f").ran(t)
		call(t.Context(), tea("f")).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
	})
}

func TestAnUnusedTransactionIsLoggedBesideAReservedKey(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		r := &rig{pool: pool, handle: func(context.Context, *request) (*shoppb.Order, error) { return &shoppb.Order{}, nil }}
		r.middleware = newMiddleware(t, pool, idemhttp.Config{Logger: r.config().Logger})
		f.start(t, r)(t.Context(), tea("k"), "k").ran(t)
		testdb.Equal(t, "warnings", r.log.Count("without using its transaction"), 1)
	})
}

func TestAKeyThatMovesOnDatabaseSQL(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		db := idemsql.NewDB(stdlib.OpenDBFromPool(pool))
		defer db.Close()
		middleware, err := idemhttp.MiddlewareSQL(db, idemhttp.Config{Scope: idemhttp.SingleTenant})
		testdb.Must(t, err)
		r := &rig{pool: pool, sql: db, middleware: middleware, handle: func(ctx context.Context, _ *request) (*shoppb.Order, error) {
			order := &shoppb.Order{}
			return order, db.QueryRowContext(ctx, "INSERT INTO orders (item) VALUES ('tea') RETURNING id").Scan(&order.Id)
		}}
		movesTheKey(t, r, f.start(t, r))
	})
}

func TestAKeyThatMovesWhileInFlight(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		duplicates := make(chan func() answer, 1)
		answers := make(chan answer, 1)
		call := f.start(t, (&rig{pool: pool, middleware: newMiddleware(t, pool, idemhttp.Config{})}).then(func(context.Context, *shoppb.Order) error {
			select {
			case duplicate := <-duplicates:
				answers <- duplicate()
			default:
			}
			return nil
		}))
		duplicates <- func() answer { return call(t.Context(), tea("a"), "a") }
		call(t.Context(), tea("a")).ran(t)
		(<-answers).failed(t, codes.Unavailable, "IDEMPOTENCY_KEY_IN_FLIGHT")
		duplicates <- func() answer { return call(t.Context(), tea("b")) }
		call(t.Context(), tea("b"), "b").ran(t)
		(<-answers).failed(t, codes.Unavailable, "IDEMPOTENCY_KEY_IN_FLIGHT")
	})
}

func TestTheMiddlewaresSettingsHoldForItsKey(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		tenants := make(chan string, 1)
		middleware := newMiddleware(t, pool, idemhttp.Config{
			Scope: func(*http.Request) (string, error) { return <-tenants, nil }, Fate: idemhttp.KeepRefusals,
		})
		call := f.start(t, (&rig{pool: pool, middleware: middleware, cfg: idemgrpc.Config{MaxResponseBytes: 1}}).then(
			func(ctx context.Context, order *shoppb.Order) error {
				if key, _ := idemgrpc.Key(ctx); key.Scope == "" {
					t.Errorf("the handler has the interceptor's key, %+v", key)
				}
				if order.Item == "bad" {
					return status.Error(codes.NotFound, "sold out")
				}
				return nil
			}))
		tenants <- "acme"
		call(t.Context(), &request{RequestId: "k", Item: "bad"}, "k").failed(t, codes.NotFound, "")
		for _, tenant := range []string{"acme", "globex"} {
			tenants <- tenant
			call(t.Context(), tea("k"), "k").ran(t)
		}
		testdb.Rows(t, pool, 3, 3)
	})
}

func TestAnInnerScopeThatFailsOrDiffers(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		for logged, scope := range map[string]func(context.Context) (string, error){
			"no session":               func(context.Context) (string, error) { return "", errors.New("no session") },
			"give both the same Scope": func(context.Context) (string, error) { return "ann", nil },
		} {
			inner := idemgrpc.Config{Scope: scope}
			for _, r := range []*rig{
				{pool: pool, middleware: newMiddleware(t, pool, idemhttp.Config{}), cfg: inner},
				{pool: pool, second: pool, secondCfg: &inner},
			} {
				call := f.start(t, r)
				call(t.Context(), tea("k"), "k").failed(t, codes.Internal, "INTERNAL_ERROR")
				call(t.Context(), tea(""), "k").failed(t, codes.Internal, "INTERNAL_ERROR")
				r.logged(t, logged)
			}
		}
		testdb.Rows(t, pool, 0, 0)
	})
}

func TestAReservedKeyLastsFromTheTryThatRuns(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		r := (&rig{pool: pool, middleware: newMiddleware(t, pool, idemhttp.Config{Fate: idemhttp.KeepRefusals})}).then(
			func(_ context.Context, order *shoppb.Order) error {
				if order.Id == 1 {
					return status.Error(codes.NotFound, "sold out")
				}
				return nil
			})
		call := f.start(t, r)
		const wait = "UPDATE pgidem.keys SET created_at = created_at - interval '13h', expires_at = expires_at - interval '13h'"
		call(t.Context(), tea("k"), "k").failed(t, codes.NotFound, "")
		testdb.Exec(t, pool, wait)
		call(t.Context(), tea("k"), "k").ran(t)
		testdb.Exec(t, pool, wait)
		call(t.Context(), tea("k"), "k").replayed(t)
		call(t.Context(), tea("k")).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
	})
}

func TestATryDoesNotWaitForAnotherThatRenewsItsReservedKey(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		tenants := make(chan string, 1)
		middleware := newMiddleware(t, pool, idemhttp.Config{Scope: func(*http.Request) (string, error) { return <-tenants, nil }})
		meanwhile := make(chan func(), 1)
		call := f.start(t, (&rig{pool: pool, middleware: middleware}).then(func(context.Context, *shoppb.Order) error {
			select {
			case run := <-meanwhile:
				run()
			default:
			}
			return nil
		}))
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		try := func(tenant string) answer { tenants <- tenant; return call(ctx, tea("k"), "k") }
		try("acme").ran(t)
		answers := make(chan answer, 1)
		meanwhile <- func() { answers <- try("initech") }
		try("globex").ran(t)
		(<-answers).ran(t)
	})
}
