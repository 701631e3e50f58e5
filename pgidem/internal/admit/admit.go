// Package admit lets requests into a pool, and keeps one connection from them. Without
// that they could hold every connection while their handlers all wait for a second.
package admit

import (
	"context"
	"fmt"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/perpool"
)

const (
	// readAfter is how long a request waits before it reads its key. Most waits are over by then.
	readAfter = 10 * time.Millisecond
	// It reads again after readAgain, and whenever its wait has doubled, since another attempt may have committed.
	readAgain = 250 * time.Millisecond
	// readTimeout frees the connection from a read that waits behind a lock on the table, which may in turn wait for a handler.
	readTimeout = 2 * time.Second
)

// A Gate is one server's way into a pool. The zero Gate admits everyone.
type Gate struct {
	// Read, if set, is called for a request that has to wait, when there is a connection for that.
	// Its error ends the wait.
	Read func(context.Context) error
	// First lets in a request that has been admitted before, ahead of the others.
	First bool

	queue *queue
	size  func() int
}

var queues perpool.Map[queue]

// NewGate returns a gate on pool, whose size is 0 while it has no limit.
func NewGate[P any](pool *P, size func() int) Gate {
	return Gate{queue: perpool.Get(&queues, pool), size: size}
}

// Enter takes a place and then a connection, within timeout if that is positive. usage
// describes the pool in an error.
func (g Gate) Enter(ctx context.Context, timeout time.Duration, acquire func(context.Context) error, usage func() (used, size int)) (_ *Place, err error) {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	var unused *Place
	defer func() { unused.Leave() }() // also if a hook or a tracer panics
	if size := g.poolSize(); size > 0 {
		unused = g.queue.join(&g.queue.attempts, size, g.First)
		err = g.wait(ctx, unused, size)
	}
	if err == nil {
		err = acquire(ctx)
	}
	if err != nil {
		used, size := usage()
		return nil, fmt.Errorf("%w (%d of %d in use): %w", fault.ErrNoConnection, used, size, err)
	}
	place := unused
	unused = nil
	return place, nil
}

func (g Gate) poolSize() int {
	if g.queue == nil {
		return 0
	}
	return g.size()
}

// wait returns when place has been let in.
func (g Gate) wait(ctx context.Context, place *Place, size int) error {
	select {
	case <-place.ready:
		return nil
	default:
	}
	var readDue <-chan time.Time
	if g.Read != nil && size > 1 {
		readDue = time.After(readAfter)
	}
	for reads := &g.queue.reads; ; {
		select {
		case <-place.ready:
			return nil
		case <-ctx.Done():
			g.queue.noteGivingUp(place)
			return ctx.Err()
		case <-readDue:
		}
		inTime, err := g.read(ctx, place, g.queue.join(reads, size, false))
		if err != nil {
			return err
		}
		if inTime { // or else the key is still unread
			reads = &g.queue.rereads
		}
		readDue = time.After(max(readAgain, time.Since(place.since)))
	}
}

// read calls Read in its turn, unless the wait for place is over by then.
func (g Gate) read(ctx context.Context, place, turn *Place) (inTime bool, err error) {
	defer turn.Leave()
	select {
	case <-place.ready:
		return false, nil
	case <-ctx.Done():
		return false, nil
	case <-turn.ready:
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	err = g.Read(ctx)
	return ctx.Err() == nil, err
}
