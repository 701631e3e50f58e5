package finish

import (
	"context"
	"sync/atomic"
	"time"
)

// Commits says when a commit on one pool may be given up, by closing its connection.
//
// That is the only way out if the server has gone silent. But a backend that waits for a standby
// outlives its connection, and such backends could fill the server. So a commit that begins after one has
// been given up waits for Postgres, however long, unless another commit succeeds meanwhile.
type Commits struct {
	// stall is set from when a commit has been given up, and closed when one succeeds.
	stall atomic.Pointer[chan struct{}]
}

// Context returns the context of a commit that its caller would give up when ctx ends.
func (c *Commits) Context(ctx context.Context) (context.Context, context.CancelFunc) {
	stall := c.stall.Load()
	if stall == nil {
		return ctx, func() {}
	}
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		select {
		case <-*stall:
			time.AfterFunc(Timeout, cancel) // if the standby is back, this commit is about to succeed too
		case <-longer.Done():
		}
	})
	return longer, func() {
		stop()
		cancel()
	}
}

// GaveUp records that a commit has been given up.
func (c *Commits) GaveUp() { c.stall.CompareAndSwap(nil, new(make(chan struct{}))) }

// Succeeded records a commit that has written.
func (c *Commits) Succeeded() {
	if stall := c.stall.Load(); stall != nil && c.stall.CompareAndSwap(stall, nil) {
		close(*stall)
	}
}
