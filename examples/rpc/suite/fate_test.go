package suite

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"google.golang.org/genproto/googleapis/rpc/code"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func TestKeepRefusals(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		db := idemsql.NewDB(stdlib.OpenDBFromPool(pool))
		defer db.Close()
		keep := map[string]func(code.Code) idemgrpc.Fate{"grpc": idemgrpc.KeepRefusals, "connect": idemconnect.KeepRefusals}[f.name]
		const write = "INSERT INTO orders (item) VALUES ('tea')"
		var (
			answer atomic.Uint32
			hooks  atomic.Int64
		)
		orders := 0
		for keys, r := range []*rig{{pool: pool}, {pool: pool, sql: db}} {
			r.cfg.Fate = keep
			r.handle = func(ctx context.Context, req *request) (*shoppb.Order, error) {
				testdb.Equal(t, "just one driver has a Tx", idemgrpc.Tx(ctx) != nil, idemsql.Tx(ctx) == nil)
				testdb.Is(t, pgidem.AfterCommit(ctx, func(context.Context) { hooks.Add(1) }), nil)
				if r.sql != nil {
					_, _ = db.ExecContext(ctx, req.GetItem())
				} else {
					_, _ = pgidem.NewDB(pool).Exec(ctx, req.GetItem())
				}
				return &shoppb.Order{}, status.Error(codes.Code(answer.Load()), "no")
			}
			call, key := f.start(t, r), testdb.Name()
			for _, c := range []struct {
				key, sql string
				code     codes.Code
				kept     int
			}{
				{key, write, codes.Unauthenticated, 1},
				{key, write, codes.Unauthenticated, 1},
				{"", write, codes.FailedPrecondition, 1},
				{key, write, codes.Internal, 0},
				{key, write, codes.Unknown, 0},
				{key, "SELECT 1/0", codes.AlreadyExists, 0},
			} {
				answer.Store(uint32(c.code))
				call(t.Context(), &request{RequestId: c.key, Item: c.sql}).failed(t, c.code, "")
				orders += c.kept
				testdb.Rows(t, pool, orders, keys)
			}
			answer.Store(uint32(codes.OK))
			call(t.Context(), &request{RequestId: key, Item: write}).ran(t)
			call(t.Context(), &request{RequestId: key, Item: write}).replayed(t)
			orders++
			testdb.Rows(t, pool, orders, keys+1)
			testdb.Equal(t, "hooks that have run", int(hooks.Load()), orders)
		}
	})
}

func TestSetFate(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		setFate := map[string]func(context.Context, idemgrpc.Fate) error{"grpc": idemgrpc.SetFate, "connect": idemconnect.SetFate}[f.name]
		var fate, answer atomic.Uint32
		r := (&rig{pool: pool}).then(func(ctx context.Context, _ *shoppb.Order) error {
			testdb.Says(t, setFate(ctx, idemhttp.RollBackAndStore), "cannot store")
			testdb.Is(t, setFate(ctx, idemgrpc.Fate(fate.Load())), nil)
			return status.Error(codes.Code(answer.Load()), "no")
		})
		call := f.start(t, r)
		try := func(with idemgrpc.Fate, c codes.Code) {
			fate.Store(uint32(with))
			answer.Store(uint32(c))
		}
		for orders, with := range []idemgrpc.Fate{idemgrpc.RollBack, idemconnect.CommitAndForget} {
			try(with, codes.OK)
			testdb.Equal(t, "item", call(t.Context(), tea("k")).ran(t).order.GetItem(), "tea")
			testdb.Rows(t, pool, orders, 0)
		}
		try(idemgrpc.CommitAndForget, codes.Internal)
		call(t.Context(), tea("k")).failed(t, codes.Internal, "")
		try(idemgrpc.Commit, codes.NotFound)
		call(t.Context(), tea("k")).failed(t, codes.Internal, "INTERNAL_ERROR")
		r.logged(t, "an error cannot be stored")
		testdb.Rows(t, pool, 2, 0)

		r = &rig{pool: pool, cfg: idemgrpc.Config{Fate: func(code.Code) idemgrpc.Fate { return 0 }}}
		f.start(t, r)(t.Context(), tea("k")).failed(t, codes.Internal, "INTERNAL_ERROR")
		r.logged(t, "Config.Fate returned 0")
		testdb.Rows(t, pool, 2, 0)
	})
}

func TestSkipKeyless(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		var scopes atomic.Int64
		cfg := idemgrpc.Config{SkipKeyless: true, Scope: func(context.Context) (string, error) { scopes.Add(1); return "acme", nil }}
		call := f.start(t, (&rig{pool: pool, cfg: cfg}).then(func(context.Context, *shoppb.Order) error {
			return status.Error(codes.Internal, "no")
		}))
		call(t.Context(), tea("")).failed(t, codes.Internal, "")
		testdb.Equal(t, "calls of Scope", scopes.Load(), 0)
		call(t.Context(), tea("k")).failed(t, codes.Internal, "")
		call(t.Context(), tea(""), "k").failed(t, codes.Internal, "")
		call(t.Context(), tea(""), "").failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_INVALID")
		testdb.Rows(t, pool, 1, 0)

		cfg.RequireKey = true
		_, err := idemgrpc.Interceptor(pool, cfg)
		_, other := idemconnect.Interceptor(pool, idemconnect.Config(cfg))
		testdb.Says(t, err, "contradict")
		testdb.Says(t, other, "contradict")
	})
}
