package attempt

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/savepoint"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Conn is a real transaction, with its connection. After a step it is the next one.
type Conn struct {
	// Savepoints gives each savepoint of a nested pgx.Tx its number.
	Savepoints atomic.Int64
	// Observe, if set, is shown each statement of a caller that is in no attempt, and may refuse it.
	Observe func(context.Context, db.Statement) error
	lock    *serial.Conn
	stack   savepoint.Stack

	// These need the connection. hooksRanFor is the transaction under whose context the pool's hooks have run last.
	lastFailed  bool
	hooksRanFor *Tx

	// mu guards driver and begun, and what each Attempt and Tx says so of.
	mu     sync.Mutex
	driver session.Driver
	// begun are the transactions from Begin that are open, oldest first.
	begun []*Tx
}

// NewConn returns the Conn of a transaction that has just begun.
func NewConn(driver session.Driver) *Conn { return &Conn{driver: driver, lock: serial.NewConn()} }

// Driver returns the transaction. While its attempt is suspended, that is the last one, whose connection is another request's.
func (c *Conn) Driver() session.Driver {
	return locked(c, func() session.Driver { return c.driver })
}

// IsOlderThan reports whether c began before other.
func (c *Conn) IsOlderThan(other *Conn) bool { return c.lock.Begun.Before(other.lock.Begun) }

// locked returns what read does while mu is held.
func locked[T any](c *Conn, read func() T) T {
	c.mu.Lock()
	defer c.mu.Unlock()
	return read()
}

// update calls change while mu is held.
func (c *Conn) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

// Start returns the context of an fn whose attempt is the whole of c, which the library commits.
// sentSavepoint says that db.BeginNest has been sent ahead, for a Begin to take.
func (c *Conn) Start(ctx context.Context, level string, sentSavepoint bool) (context.Context, session.Attempt) {
	c.stack.Level = level
	c.stack.AllowSpare(sentSavepoint)
	return c.pushAttempt(ctx, nil, runsFn).enter(ctx)
}

// StartTest returns a context in which c stands for the database, until ctx ends.
func (c *Conn) StartTest(ctx context.Context) context.Context {
	ctx, a := c.pushAttempt(ctx, nil, test).enter(ctx)
	context.AfterFunc(ctx, func() {
		a.End()
		a.Settle(fault.ErrNotKept)
	})
	return ctx
}

// Outside returns c as the transaction of a caller that is in no attempt. Nothing is refused in it. If it
// was begun on a DB, end commits it or rolls it back. Otherwise end is nil, and the library does not see its commit.
func (c *Conn) Outside(ctx context.Context, end func(ctx context.Context, commit bool) error) *Tx {
	a := c.pushAttempt(ctx, nil, outside)
	a.endOutside = end
	if end == nil {
		a.tx.after = nil
		a.tx.savepoint.Settle(fault.ErrUnseen)
	}
	return &a.tx
}
