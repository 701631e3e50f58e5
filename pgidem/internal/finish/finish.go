// Package finish sees the end of a transaction through, though its context or connection is lost.
package finish

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// Timeout is how long a rollback may take.
const Timeout = 5 * time.Second

// CleanupContext outlives ctx briefly: drivers send nothing under a context that
// is done, and a rollback has to be sent.
func CleanupContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), Timeout)
}

// WithValuesOf returns a context that ends with ctx, and has the values of other.
func WithValuesOf(ctx, other context.Context) context.Context {
	return otherValues{ctx, context.WithoutCancel(other)}
}

type otherValues struct {
	context.Context
	values context.Context
}

func (c otherValues) Value(key any) any { return c.values.Value(key) }

// A COMMIT is never cancelled. If it is waiting for a synchronous standby, cancelling
// makes the transaction visible on the primary alone, and a retry would then
// acknowledge work that a failover loses.

// Commit is for drivers other than pgx, whose connection cannot be closed without the risk of a cancel
// request. It runs commit to its end, but returns as soon as ctx is done. commit keeps
// its pooled connection meanwhile, so the pool's size bounds the commits that stall.
func Commit(ctx context.Context, commit func() error) error {
	if ctx.Done() == nil {
		return commit()
	}
	done, panicked := make(chan error, 1), make(chan any, 1)
	go func() {
		defer func() {
			if p := recover(); p != nil { // of a tracer; here it would end the process
				panicked <- p
			}
		}()
		done <- commit()
	}()
	select {
	case err := <-done:
		return err
	case p := <-panicked:
		panic(p)
	case <-ctx.Done():
		return fault.OutcomeUnknown(ctx.Err())
	}
}

// FlipCancelKey spoils the key of conn's cancel requests, or mends it again. pgx sends
// such a request whenever a connection breaks, and has no setting against that. Once
// conn is closed its key must be left alone, as pgx may be reading it.
func FlipCancelKey(conn *pgconn.PgConn) {
	if !conn.IsClosed() && len(conn.SecretKey()) > 0 {
		conn.SecretKey()[0] ^= 0xff
	}
}
