package serve

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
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
	// handlers that need the connection. So they get it for a while.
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

// queues has the waiters of each pool that has a reader, oldest first.
var queues = struct {
	sync.Mutex
	of map[Pool][]*waiter
}{of: map[Pool][]*waiter{}}

// watch has the wait for a place in pool end with a *claim.Finished, if key is that.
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
		case len(due) > 0:
			read(pool, due)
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

// read answers those of due that are finished. Hooks may pick the database, or refuse a connection,
// by what a request's context holds. A second read, led by the one that has waited longest for that,
// keeps a stream of new requests from hiding it. With more, every retry would wait for each tenant.
func read(pool Pool, due []*waiter) {
	if others := readTogether(pool, due, func(a, b *waiter) int { return a.led - b.led }); len(others) > 0 {
		readTogether(pool, others, func(a, b *waiter) int { return a.since.Compare(b.since) })
	}
}

// readTogether reads in the context of the first of due by order. For a request that might have been
// treated otherwise, a row is only a hint. It returns those of them for which there was none.
func readTogether(pool Pool, due []*waiter, order func(a, b *waiter) int) (others []*waiter) {
	keys := make([]record.Key, len(due))
	for i, w := range due {
		keys[i] = w.key
	}
	leader := slices.MinFunc(due, order)
	leader.led, leader.since = leader.led+1, time.Now()
	shared, likely := &spy{Context: leader.ctx}, make([]bool, len(due))
	alike := func(w *waiter) bool { return w == leader || shared.standsFor(w.ctx) }
	readIn(shared, pool, keys, func(i int, finished *claim.Finished) {
		if likely[i] = true; alike(due[i]) {
			due[i].answer(finished)
		}
	})
	for i, w := range slices.Backward(due) {
		if likely[i] && !w.gone.Load() {
			readIn(w.ctx, pool, []record.Key{w.key}, func(_ int, finished *claim.Finished) { w.answer(finished) })
		}
	}
	for i, w := range due {
		if !likely[i] && !w.gone.Load() && !alike(w) {
			others = append(others, w)
		}
	}
	return others
}

func (w *waiter) answer(finished *claim.Finished) {
	if !w.gone.Swap(true) {
		w.found <- finished
	}
}

// readIn is claim.Read with the values of ctx. It reports no error: each request meets its cause when it gets its place.
func readIn(ctx context.Context, pool Pool, keys []record.Key, found func(int, *claim.Finished)) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), readTimeout)
	defer cancel()
	defer func() {
		if p := recover(); p != nil { // which no server would catch here
			slog.ErrorContext(ctx, "pgidem: a hook or a tracer of the pool has panicked while the keys of queued requests were read", "panic", fmt.Sprint(p))
			time.Sleep(rest)
		}
	}()
	err := claim.Read(ctx, pool.Peek, keys, found)
	if err != nil && ctx.Err() != nil && !errors.Is(err, fault.ErrNoConnection) {
		time.Sleep(rest)
	}
}
