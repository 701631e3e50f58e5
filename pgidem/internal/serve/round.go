package serve

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

const (
	// A shared read fetches at most roundBytes of results, and the reads for single keys that follow it
	// about as much. That bounds the memory. A handler waits behind at most ownReads of those.
	roundBytes, ownReads = 4 << 20, 8
	// Large results have longer to arrive. One over largestResult would hold the free connection
	// for too long, so its retry waits for a place.
	bytesPerTimeout, largestResult = 1 << 20, 16 << 20
	// connectTimeout is long, since a read that gives up loses its turn in the pool's own queue.
	connectTimeout = 10 * time.Second
)

// A round is the reads for the waiters that are due at one time. The first that stalls ends them all.
type round struct {
	pool    Pool
	timeout time.Duration
	stalled context.Context
	stall   context.CancelFunc
	slow    atomic.Bool
}

// read answers those of due that are finished. Hooks may pick the database, or refuse a connection,
// by what a request's context holds. A second read, led by the one that has waited longest for that,
// keeps a stream of new requests from hiding it. With more, every retry would wait for each tenant.
// mustRest is true if a read has stalled, or has held its connection for longer than timeout.
func read(pool Pool, due []*waiter, timeout time.Duration) (mustRest bool) {
	r := round{pool: pool, timeout: timeout}
	r.stalled, r.stall = context.WithCancel(context.Background())
	defer r.stall()
	if others := r.together(due, func(a, b *waiter) int { return a.led - b.led }); len(others) > 0 {
		r.together(others, func(a, b *waiter) int { return a.since.Compare(b.since) })
	}
	return r.stalled.Err() != nil || r.slow.Load()
}

// A hint is a waiter whose key has been seen, and the size of its result.
type hint struct {
	*waiter
	size int
}

// together reads in the context of the first of due by order. For a request that might have been
// treated otherwise, a row is only a hint. It returns those of them for which there was none.
func (r *round) together(due []*waiter, order func(a, b *waiter) int) (others []*waiter) {
	keys := make([]record.Key, len(due))
	for i, w := range due {
		keys[i] = w.key
	}
	leader := slices.MinFunc(due, order)
	leader.led, leader.since = leader.led+1, time.Now()
	shared, seen, sizes := &spy{Context: leader.ctx}, make([]bool, len(due)), make([]int, len(due))
	alike := func(w *waiter) bool { return w == leader || shared.standsFor(w.ctx) }
	r.readIn(shared, keys, 0, min(roundBytes/len(keys), bytesPerTimeout), func(i, size int, row *claim.Finished) {
		if seen[i], sizes[i] = true, size; alike(due[i]) {
			due[i].answer(row)
		}
	})
	var hints []hint
	for i, w := range slices.Backward(due) {
		if seen[i] && sizes[i] <= largestResult && !w.gone.Load() {
			hints = append(hints, hint{w, sizes[i]})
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
// A few reads wait for the connection together. One after another, each would wait for every handler.
func (r *round) singly(hints []hint) {
	slices.SortStableFunc(hints, func(a, b hint) int { return a.size - b.size })
	var reads sync.WaitGroup
	defer reads.Wait()
	turns, room := make(chan struct{}, 1), roundBytes
	if r.pool.MayWait() {
		turns = make(chan struct{}, ownReads)
	}
	for _, h := range hints {
		if room <= 0 {
			h.due = time.Now()
			continue
		}
		room -= h.size
		turns <- struct{}{}
		reads.Go(func() {
			defer func() { <-turns }()
			if !h.gone.Load() {
				r.readIn(h.ctx, []record.Key{h.key}, h.size, largestResult, func(_, _ int, row *claim.Finished) { h.answer(row) })
			}
		})
	}
}

// readIn is claim.Read with the values of ctx. It reports no error: each request meets its cause when it gets its place.
// Its time grows with the bytes that it expects, and with each result that arrives.
func (r *round) readIn(ctx context.Context, keys []record.Key, bytes, limit int, found func(i, size int, row *claim.Finished)) {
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
	var connected time.Time
	allow := func() {
		timer.Reset(r.timeout + r.timeout*time.Duration(bytes)/bytesPerTimeout - time.Since(connected))
	}
	_ = claim.Read(ctx, func(ctx context.Context, statements []claim.Statement) error {
		return r.pool.Peek(ctx, statements, func() { connected = time.Now(); allow() })
	}, keys, limit, func(i, size int, row *claim.Finished) {
		if row != nil {
			bytes += size
			allow()
		}
		found(i, size, row)
	})
	if !connected.IsZero() && time.Since(connected) > r.timeout {
		r.slow.Store(true)
	}
}
