package onpgx

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// hooks are those that a pool runs whenever a connection changes hands.
type hooks struct {
	prepareConn  func(context.Context, *pgx.Conn) (bool, error)
	afterRelease func(*pgx.Conn) bool
	// settings are the library's, which a hook may reset.
	settings []db.Statement
	// ran is true once they have run inside the transaction, and rejected once they have asked for another connection.
	ran, rejected bool
}

func hooksOf(config *pgxpool.Config) hooks {
	h := hooks{prepareConn: config.PrepareConn, afterRelease: config.AfterRelease}
	if before := config.BeforeAcquire; before != nil && h.prepareConn == nil { //nolint:staticcheck // pools still honour it
		h.prepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) { return before(ctx, conn), nil }
	}
	return h
}

// HasPoolHooks implements session.Driver.
func (d *Driver) HasPoolHooks() bool {
	return d.hooks.prepareConn != nil || d.hooks.afterRelease != nil
}

var errRejected = fmt.Errorf("pgidem: the pool's AfterRelease or PrepareConn has failed or rejected the connection inside an attempt, "+
	"where they run in its transaction, and so cannot send DISCARD ALL: %w", fault.ErrNoConnection)

// RunPoolHooks implements session.Driver.
func (d *Driver) RunPoolHooks(ctx context.Context) (err error) {
	h := &d.hooks
	h.ran = true
	accepted := h.afterRelease == nil || h.afterRelease(d.Conn)
	if accepted && h.prepareConn != nil {
		accepted, err = h.prepareConn(ctx, d.Conn)
	}
	if !accepted || d.Health(ctx, true) != nil {
		h.rejected = true
		return fault.Join(errRejected, err)
	}
	if err == nil && h.afterRelease != nil && len(h.settings) > 0 {
		_, err = d.Send(ctx, h.settings...)
	}
	return err
}

// closeIfSpoilt is called before the connection goes back to its pool. A hook may remember what
// it has set, although that was rolled back.
func (d *Driver) closeIfSpoilt(ctx context.Context, committed bool) {
	if d.hooks.rejected || d.hooks.ran && !committed {
		d.Disconnect(ctx)
	}
}
