package serve

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
)

func TestMain(m *testing.M) { testdb.Main(m) }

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
