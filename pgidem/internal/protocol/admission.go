package protocol

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"time"
	"weak"
)

// A gate admits requests to a pool, and keeps one connection from them. Without it
// they could hold every connection while their handlers all wait for a second.
type gate struct {
	mu    sync.Mutex
	slots chan struct{}
}

// gates has the gate of each pool, under a weak pointer to the pool.
var gates sync.Map

func gateOf[P any](pool *P) *gate {
	key := weak.Make(pool)
	g, loaded := gates.LoadOrStore(key, &gate{})
	if !loaded {
		runtime.AddCleanup(pool, func(key weak.Pointer[P]) { gates.Delete(key) }, key)
	}
	return g.(*gate)
}

// A ticket is a request's place in a gate. It is nil if there is no limit.
type ticket chan struct{}

func (t ticket) leave() {
	if t != nil {
		<-t
	}
}

// enter waits for a place, in order of arrival. A pool of size 0 has no limit.
func (g *gate) enter(ctx context.Context, size int) (ticket, error) {
	if size < 1 {
		return nil, nil
	}
	g.mu.Lock()
	if limit := max(1, size-1); cap(g.slots) != limit { // a sql.DB can be resized
		g.slots = make(chan struct{}, limit)
	}
	slots := g.slots
	g.mu.Unlock()
	select {
	case slots <- struct{}{}:
		return slots, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// admit takes a place in the gate, if there is one, and then a connection, within
// timeout if that is positive.
func (d Database) admit(ctx context.Context, g *gate, timeout time.Duration, acquire func(context.Context) error) (place ticket, err error) {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	if g != nil {
		_, size := d.usage()
		place, err = g.enter(ctx, size)
	}
	if err == nil {
		err = acquire(ctx)
	}
	if err != nil {
		place.leave()
		used, size := d.usage()
		return nil, fmt.Errorf("%w (%d of %d in use): %w", errNoConnection, used, size, err)
	}
	return place, nil
}
