// Package finish sees the end of a transaction through, though its context or connection is lost.
package finish

import (
	"context"
	"runtime"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// Timeout is how long a rollback may take.
const Timeout = 5 * time.Second

// Context outlives ctx briefly: drivers send nothing under a context that
// is done, and a rollback has to be sent.
func Context(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), Timeout)
}

// A COMMIT is never cancelled. If it is waiting for a synchronous standby, cancelling
// makes the transaction visible on the primary alone, and a retry would then
// acknowledge work that a failover loses.

// Commit runs commit to its end, but returns as soon as ctx is done. commit keeps
// its pooled connection meanwhile, so the pool's size bounds the commits that stall.
func Commit(ctx context.Context, commit func(context.Context) error) error {
	if ctx.Done() == nil {
		return commit(ctx)
	}
	done := make(chan error, 1)
	go func() {
		growStack()
		done <- commit(context.WithoutCancel(ctx))
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return fault.OutcomeUnknown(ctx.Err())
	}
}

// growStack gives a new goroutine the stack that a driver needs while there is nothing to copy.
// Growing it twice in the middle of the commit costs 3% of a small call.
//
//go:noinline
func growStack() {
	var room [5 << 10]byte
	runtime.KeepAlive(&room)
}

// FlipCancelKey spoils the key of conn's cancel requests, or mends it again. pgx sends
// such a request whenever a connection breaks, and has no setting against that. Once
// conn is closed its key must be left alone, as pgx may be reading it.
func FlipCancelKey(conn *pgconn.PgConn) {
	if !conn.IsClosed() && len(conn.SecretKey()) > 0 {
		conn.SecretKey()[0] ^= 0xff
	}
}
