package suite

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestARefusalThatUndoesAWriteIsLogged(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		const write = "INSERT INTO orders (item) VALUES ('tea')"
		var code atomic.Uint32
		r := &rig{pool: pool, handle: func(ctx context.Context, req *request) (*shoppb.Order, error) {
			_, err := pgidem.NewDB(pool).Exec(ctx, req.GetItem())
			testdb.Is(t, err, nil)
			return nil, status.Error(codes.Code(code.Load()), "no")
		}}
		call := f.start(t, r)
		for _, c := range []struct {
			sql   string
			code  codes.Code
			lines int
		}{
			{"SELECT count(*) FROM orders", codes.NotFound, 0},
			{write, codes.Internal, 0},
			{write, codes.Unknown, 0},
			{write, codes.Unauthenticated, 1},
			{write, codes.FailedPrecondition, 1},
		} {
			code.Store(uint32(c.code))
			call(t.Context(), &request{RequestId: "k", Item: c.sql}).failed(t, c.code, "")
			testdb.Equal(t, "lines after "+c.code.String(), r.log.Count("rolled back with its refusal"), c.lines)
		}
		r.logged(t, shoppb.Shop_CreateOrder_FullMethodName)
		r.logged(t, "KeepRefusals")
		testdb.Rows(t, pool, 0, 0)
	})
}
