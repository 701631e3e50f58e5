package suite

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/grpc/codes"

	"github.com/pgidem/idempotency/examples/rpc/shoppb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
)

func TestAFinishedKeyDoesNotQueue(t *testing.T) {
	both(t, func(t *testing.T, f framework, pool *pgxpool.Pool) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		places := int(pool.Stat().MaxConns()) - 1
		stalled, resume := make(chan struct{}, 10*places), make(chan struct{})
		call := f.start(t, (&rig{pool: pool, cfg: idemgrpc.Config{AcquireTimeout: time.Hour}}).then(func(_ context.Context, order *shoppb.Order) error {
			if order.GetItem() == "slow" {
				stalled <- struct{}{}
				<-resume
			}
			return nil
		}))
		call(ctx, tea("k")).ran(t)

		var slow sync.WaitGroup
		defer slow.Wait()
		defer close(resume)
		for i := range 10 * places {
			slow.Go(func() { call(ctx, &request{RequestId: fmt.Sprint(i), Item: "slow"}).ran(t) })
		}
		for range places {
			<-stalled
		}
		call(ctx, tea("k")).replayed(t)
		call(ctx, &request{RequestId: "k", Item: "mate"}).failed(t, codes.InvalidArgument, "IDEMPOTENCY_KEY_REUSED")
		testdb.Rows(t, pool, 1, 1)
	})
}
