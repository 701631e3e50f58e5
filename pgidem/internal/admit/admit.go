// Package admit lets requests into a pool, and keeps one connection from them. Without
// that they could hold every connection while their handlers all wait for a second.
package admit

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/perpool"
)

// A Gate is one server's way into a pool. The zero Gate admits everyone.
type Gate struct {
	queue *queue
	size  func() int
	watch Watch
}

// A Watch is called when a request has to queue although a connection is kept free. An
// error on done ends the wait, and stop is called when that is over.
type Watch func(context.Context) (done <-chan error, stop func())

// Watched returns g for one request.
func (g Gate) Watched(watch Watch) Gate {
	g.watch = watch
	return g
}

// A queue is shared by all gates on a pool.
type queue struct {
	mu     sync.Mutex
	places chan struct{}
}

var queues perpool.Map[queue]

// NewGate returns a gate on pool, whose size is 0 while it has no limit.
func NewGate[P any](pool *P, size func() int) Gate {
	return Gate{queue: perpool.Get(&queues, pool), size: size}
}

// A Place is what a request holds while it has a connection. It is nil if there is no limit.
type Place chan struct{}

// Leave frees the place.
func (p Place) Leave() {
	if p != nil {
		<-p
	}
}

// wait takes a place, in order of arrival.
func (q *queue) wait(ctx context.Context, size int, watch Watch) (Place, error) {
	if size < 1 {
		return nil, nil
	}
	q.mu.Lock()
	if limit := max(1, size-1); cap(q.places) != limit { // a pool may be resized
		q.places = make(chan struct{}, limit)
	}
	places := q.places
	q.mu.Unlock()
	select {
	case places <- struct{}{}: // there is room only if nobody waits
		return places, nil
	default:
	}
	var done <-chan error
	if watch != nil && size > 1 {
		var stop func()
		done, stop = watch(ctx)
		defer stop()
	}
	select {
	case places <- struct{}{}:
		return places, nil
	case err := <-done:
		return nil, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Enter takes a place and then a connection, within timeout if that is positive. usage
// describes the pool in an error.
func (g Gate) Enter(ctx context.Context, timeout time.Duration, acquire func(context.Context) error, usage func() (used, size int)) (place Place, err error) {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	if g.queue != nil {
		place, err = g.queue.wait(ctx, g.size(), g.watch)
	}
	unused := place
	defer func() { unused.Leave() }() // also if a hook or a tracer panics
	if err == nil {
		err = acquire(ctx)
	}
	if err != nil {
		used, size := usage()
		return nil, fmt.Errorf("%w (%d of %d in use): %w", fault.ErrNoConnection, used, size, err)
	}
	unused = nil
	return place, nil
}
