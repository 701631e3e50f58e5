package serve

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// A request whose key is finished needs no place in the pool. So while there is a queue, one
// goroutine for each pool reads the keys in it, on the connection that is kept free. The
// requests keep their order meanwhile, and one that is not found there just goes on waiting.

const (
	// pause is how long a request waits before its key is read, and how often the reader looks for
	// such keys. It frees the connection after each read, so handlers that wait for it get their turn.
	pause = 5 * time.Millisecond
	// again is how often a key is read after that, since the first attempt may be about to commit.
	again       = 250 * time.Millisecond
	keysPerRead = 256
	// A new request waits for the read that is under way. So a read repeats only a few keys, or a
	// share of the queue if that is more.
	fewRepeats, repeatShares = 32, 16
	// A read that times out may have waited behind a lock on the table, which in turn waits for
	// handlers that need the connection. So they get it for a while, as they do after a slow read.
	readTimeout, rest = 500 * time.Millisecond, 2 * time.Second
)

type waiter struct {
	ctx   context.Context
	key   record.Key
	found chan error
	gone  atomic.Bool
	// These belong to the reader. led counts the shared reads that have had ctx, and since is the
	// time of the last of those, or of its arrival.
	due, since time.Time
	wasRead    bool
	led        int
}

func (w *waiter) answer(row *claim.Finished) {
	if row != nil && !w.gone.Swap(true) {
		w.found <- row
	}
}

// queues has the waiters of each pool that has a reader, oldest first.
var queues = struct {
	sync.Mutex
	of map[Pool][]*waiter
}{of: map[Pool][]*waiter{}}

// watch has the wait for a place in pool end if key is finished, with its *claim.Finished.
func watch(pool Pool, key record.Key) admit.Watch {
	return func(ctx context.Context) (<-chan error, func()) {
		now := time.Now()
		w := &waiter{ctx: ctx, key: key, found: make(chan error, 1), due: now.Add(pause), since: now}
		queues.Lock()
		defer queues.Unlock()
		queue, hasReader := queues.of[pool]
		if queues.of[pool] = append(queue, w); !hasReader {
			go readQueue(pool)
		}
		return w.found, func() { w.gone.Store(true) }
	}
}

func readQueue(pool Pool) {
	tick := time.NewTicker(pause)
	defer tick.Stop()
	for range tick.C {
		switch due, more := takeDue(pool); {
		case !more:
			return
		case len(due) > 0 && read(pool, due, readTimeout):
			time.Sleep(rest)
		}
	}
}

// takeDue returns the waiters to read for: the newest, since a retry is most often found at its first read,
// and then those that have been due longest. If more is false, nobody waits and the reader must end.
func takeDue(pool Pool) (due []*waiter, more bool) {
	queues.Lock()
	defer queues.Unlock()
	queue := slices.DeleteFunc(queues.of[pool], func(w *waiter) bool { return w.gone.Load() })
	if queues.of[pool] = queue; len(queue) == 0 {
		delete(queues.of, pool)
	}
	var late []*waiter
	now := time.Now()
	for _, w := range slices.Backward(queue) {
		switch {
		case w.due.After(now):
		case !w.wasRead && len(due) < keysPerRead-fewRepeats:
			due = append(due, w)
		default:
			late = append(late, w)
		}
	}
	slices.SortStableFunc(late, func(a, b *waiter) int { return a.due.Compare(b.due) })
	due = append(due, late[:min(len(late), max(fewRepeats, len(queue)/repeatShares), keysPerRead-len(due))]...)
	for _, w := range due {
		w.wasRead, w.due = true, now.Add(again).Truncate(again) // in step, so that they share a read
	}
	return due, len(queue) > 0
}
