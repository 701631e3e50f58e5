package serve

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

const (
	// A shared read fetches at most roundBytes of results. The reads for single keys that follow it
	// fetch about as much, in at most ownReads. That bounds the memory, and the wait of a handler behind them.
	roundBytes, ownReads = 4 << 20, 32
	// A result over largestResult might not arrive within readTimeout, so its retry waits for a place.
	largestResult = 16 << 20
	// connectTimeout is long, since a read that gives up loses its turn in the pool's own queue.
	connectTimeout = 10 * time.Second
)

// A round is the reads for the waiters that are due at one time. The first that stalls ends them all.
type round struct {
	pool    Pool
	timeout time.Duration
	stalled context.Context
	stall   context.CancelFunc
}

// read answers those of due that are finished. Hooks may pick the database, or refuse a connection,
// by what a request's context holds. A second read, led by the one that has waited longest for that,
// keeps a stream of new requests from hiding it. With more, every retry would wait for each tenant.
func read(pool Pool, due []*waiter, timeout time.Duration) (stalled bool) {
	r := round{pool: pool, timeout: timeout}
	r.stalled, r.stall = context.WithCancel(context.Background())
	defer r.stall()
	if others := r.together(due, func(a, b *waiter) int { return a.led - b.led }); len(others) > 0 {
		r.together(others, func(a, b *waiter) int { return a.since.Compare(b.since) })
	}
	return r.stalled.Err() != nil
}

// A hint is a waiter whose key has been seen, and the share of roundBytes that reading it takes.
type hint struct {
	*waiter
	cost int
}

// together reads in the context of the first of due by order. For a request that might have been
// treated otherwise, a row is only a hint. It returns those of them for which there was none.
func (r round) together(due []*waiter, order func(a, b *waiter) int) (others []*waiter) {
	keys := make([]record.Key, len(due))
	for i, w := range due {
		keys[i] = w.key
	}
	leader := slices.MinFunc(due, order)
	leader.led, leader.since = leader.led+1, time.Now()
	shared, seen, sizes := &spy{Context: leader.ctx}, make([]bool, len(due)), make([]int, len(due))
	alike := func(w *waiter) bool { return w == leader || shared.standsFor(w.ctx) }
	r.readIn(shared, keys, roundBytes/len(keys), func(i, size int, row *claim.Finished) {
		if seen[i], sizes[i] = true, size; alike(due[i]) {
			due[i].answer(row)
		}
	})
	var hints []hint
	for i, w := range slices.Backward(due) {
		if seen[i] && sizes[i] <= largestResult && !w.gone.Load() {
			hints = append(hints, hint{w, max(sizes[i], roundBytes/ownReads)})
		}
	}
	r.singly(hints)
	for i, w := range due {
		if !seen[i] && !w.gone.Load() && !alike(w) {
			others = append(others, w)
		}
	}
	return others
}

// singly reads each key in its own request's context, and leaves to the next round those that have no room.
// The reads wait for the connection together. One after another, each would wait for every handler.
func (r round) singly(hints []hint) {
	slices.SortStableFunc(hints, func(a, b hint) int { return a.cost - b.cost })
	var reads sync.WaitGroup
	defer reads.Wait()
	room := roundBytes
	for _, h := range hints {
		if room <= 0 {
			h.due = time.Now()
			continue
		}
		room -= h.cost
		reads.Go(func() {
			r.readIn(h.ctx, []record.Key{h.key}, largestResult, func(_, _ int, row *claim.Finished) { h.answer(row) })
		})
		if !r.pool.MayWait() {
			reads.Wait()
		}
	}
}

// readIn is claim.Read with the values of ctx. It reports no error: each request meets its cause when it gets its place.
func (r round) readIn(ctx context.Context, keys []record.Key, limit int, found func(i, size int, row *claim.Finished)) {
	if r.stalled.Err() != nil {
		return
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(r.stalled, cancel)()
	timer := time.AfterFunc(connectTimeout, r.stall)
	defer timer.Stop()
	defer func() {
		if p := recover(); p != nil { // which no server would catch here
			slog.ErrorContext(ctx, "pgidem: a hook or a tracer of the pool has panicked while the keys of queued requests were read", "panic", fmt.Sprint(p))
			r.stall()
		}
	}()
	_ = claim.Read(ctx, func(ctx context.Context, statements []claim.Statement) error {
		return r.pool.Peek(ctx, statements, func() { timer.Reset(r.timeout) })
	}, keys, limit, found)
}
