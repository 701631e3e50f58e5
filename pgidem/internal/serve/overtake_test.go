package serve

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
)

func TestMain(m *testing.M) { testdb.Main(m) }

type tenantKey struct{}

// noting returns a pool that adds the tenant of each read to tenants.
func noting(t *testing.T, tenants *[]int) Pool {
	return onpgx.Pool{Pgx: testdb.New(t, func(c *pgxpool.Config) {
		c.PrepareConn = func(ctx context.Context, _ *pgx.Conn) (bool, error) {
			if tenant, ok := ctx.Value(tenantKey{}).(int); ok {
				*tenants = append(*tenants, tenant)
			}
			return true, nil
		}
	})}
}

// arrive returns a waiter for each tenant.
func arrive(t *testing.T, newestFirst ...int) (due []*waiter) {
	now := time.Now()
	for i, tenant := range newestFirst {
		due = append(due, &waiter{ctx: context.WithValue(t.Context(), tenantKey{}, tenant), since: now.Add(-time.Duration(i))})
	}
	return due
}

func TestNewRequestsDoNotKeepAnOldOneFromLeadingAgain(t *testing.T) {
	var tenants []int
	pool, old := noting(t, &tenants), arrive(t, 1)
	for range 3 {
		read(pool, append(arrive(t, 3, 2), old...))
	}
	testdb.Equal(t, "reads", tenants, []int{3, 1, 3, 1, 3, 1})
}

func TestARoundReadsForTheNewestTenantAndTheOldestOther(t *testing.T) {
	var tenants []int
	pool := noting(t, &tenants)
	for _, c := range []struct {
		newestFirst []int
		rounds      [][]int
	}{
		{[]int{1, 1, 1}, [][]int{{1}, {1}}},
		{[]int{1, 1, 2, 1}, [][]int{{1, 2}, {1, 2}}},
		{[]int{1, 1, 2, 2, 3, 3}, [][]int{{1, 3}, {1, 3}, {2, 1}}},
		{[]int{1, 2, 3, 4}, [][]int{{1, 4}, {2, 3}}},
	} {
		due := arrive(t, c.newestFirst...)
		for _, want := range c.rounds {
			tenants = nil
			read(pool, due)
			testdb.Equal(t, fmt.Sprint("reads for ", c.newestFirst), tenants, want)
		}
	}
}

func TestAReadHasEveryNewKeyButFewRepeats(t *testing.T) {
	pool := onpgx.Pool{Pgx: testdb.New(t)}
	for _, c := range []struct{ fresh, old, want int }{
		{10, 20, 30}, {10, 100, 10 + fewRepeats}, {0, 1600, 1600 / repeatShares}, {300, 100, keysPerRead},
	} {
		queue := make([]*waiter, c.fresh+c.old)
		for i := range queue {
			queue[i] = &waiter{wasRead: i >= c.fresh} // so the repeats are the newest
		}
		queues.of[pool] = queue
		due, _ := takeDue(pool)
		testdb.Equal(t, fmt.Sprintf("keys for %+v", c), len(due), c.want)
	}
}

// Reads are slow while handlers use the free connection, and then some keys are always due.
func TestEveryKeyIsReadThoughNewerOnesAreDueAgain(t *testing.T) {
	pool := onpgx.Pool{Pgx: testdb.New(t)}
	for _, arrivals := range []int{0, 2 * keysPerRead} {
		old := make([]*waiter, 600)
		for i := range old {
			old[i] = &waiter{wasRead: i%2 == 0}
		}
		queues.of[pool] = slices.Clone(old)
		for round := range 20 {
			for range arrivals {
				queues.of[pool] = append(queues.of[pool], &waiter{due: time.Unix(int64(round), 0)})
			}
			due, _ := takeDue(pool)
			for _, w := range due {
				w.due = time.Unix(int64(round), 0)
			}
		}
		unread := slices.DeleteFunc(old, func(w *waiter) bool { return !w.due.IsZero() })
		testdb.Equal(t, fmt.Sprintf("unread keys, with %d new ones for each read", arrivals), len(unread), 0)
	}
}
