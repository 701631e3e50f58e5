// Package serial lets the goroutines of an attempt use its connection one at a time, in order of
// arrival. It knows nothing of SQL.
package serial

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// Timeout is how long anything waits for code of the user's that is doing nothing.
const Timeout = 10 * time.Second

// ErrStuck ends a wait whose holder is most likely waiting for the caller. It must fail the attempt.
var ErrStuck = fmt.Errorf("pgidem: a call has waited %v for the attempt's one connection, which is idle in another goroutine's "+
	"transaction, Step or Call, in a copy, in a Scan, or in open rows that are over the limit of %d MiB; "+
	"finish that first, or read the rows in pages", Timeout, maxHeld>>20)

// A Conn has the locks of one connection.
type Conn struct {
	// Begun is when it was made.
	Begun time.Time
	// calling is held during a call, and scanning while the connection's types are in use.
	calling, scanning lock
	// idleSince is when Postgres last answered, counted from Begun, or 0 while it is working.
	idleSince atomic.Int64

	mu sync.Mutex
	// stream holds calling if it is set. waiting counts the calls that want it.
	stream  Stream
	waiting int
}

// A Stream is a call that keeps the connection while fn's own code runs.
type Stream interface {
	// MakeWay ends the call, if that can be done with nothing lost.
	MakeWay(ctx context.Context)
	// Abort ends the call in any case, and fails the attempt.
	Abort()
}

// A lock is a channel, since a channel serves its senders in order and wakes only one.
type lock chan struct{}

func (l lock) try() bool {
	select {
	case l <- struct{}{}: // there is room only if nobody waits
		return true
	default:
		return false
	}
}

// NewConn returns a Conn that is free.
func NewConn() *Conn {
	return &Conn{Begun: time.Now(), calling: make(lock, 1), scanning: make(lock, 1)}
}

// await takes l. It waits for Postgres as long as that takes, but not for an idle connection.
func (c *Conn) await(ctx context.Context, l lock) error {
	if l.try() {
		return nil
	}
	stuck, over := make(chan struct{}), make(chan struct{})
	defer close(over)
	go func() {
		for idle := time.Duration(0); idle < Timeout; idle = c.idleFor() {
			select {
			case <-time.After(Timeout - idle):
			case <-over:
				return
			}
		}
		close(stuck)
	}()
	select {
	case l <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("pgidem: wait for the attempt's one connection: %w", ctx.Err())
	case <-stuck:
		return ErrStuck
	}
}

// Working says that the holder waits for Postgres.
func (c *Conn) Working() { c.idleSince.Store(0) }

// Idling says that the holder runs code of fn's.
func (c *Conn) Idling() { c.idleSince.Store(int64(time.Since(c.Begun)) + 1) }

func (c *Conn) idleFor() time.Duration {
	if since := c.idleSince.Load(); since != 0 {
		return time.Since(c.Begun) - time.Duration(since)
	}
	return 0
}

// Lock takes the connection for one call. A Stream makes way if it can.
func (c *Conn) Lock(ctx context.Context) error {
	if !c.calling.try() {
		defer c.addWaiting(-1)
		if stream := c.addWaiting(1); stream != nil {
			stream.MakeWay(ctx)
		}
		if err := c.await(ctx, c.calling); err != nil {
			return err
		}
	}
	c.Working()
	return nil
}

func (c *Conn) addWaiting(n int) Stream {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiting += n
	return c.stream
}

// ForceLock is Lock for the end of a transaction, which cannot give up. It aborts a Stream that has not ended within Timeout.
func (c *Conn) ForceLock() {
	for !c.calling.try() {
		ctx, cancel := context.WithTimeout(context.Background(), Timeout)
		err := c.Lock(ctx)
		cancel()
		if err == nil {
			return
		}
		if stream := c.addWaiting(0); stream != nil {
			stream.Abort()
		}
	}
	c.Working()
}

// Stream says that the holder's call goes on as stream, and reports whether another is waiting already.
func (c *Conn) Stream(stream Stream) (wanted bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stream = stream
	return c.waiting > 0
}

// Unlock ends a call.
func (c *Conn) Unlock() {
	c.Stream(nil)
	c.Idling()
	<-c.calling
}

// Scan runs code that uses the connection's types, which are not safe for two goroutines.
func (c *Conn) Scan(scan func() error) error {
	if err := c.await(context.Background(), c.scanning); err != nil {
		return err
	}
	defer func() { <-c.scanning }()
	return scan()
}
