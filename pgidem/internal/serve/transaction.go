package serve

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
)

// Transaction returns the session of a transaction on pool. It takes a connection through gate
// each time that it opens, and gives that back each time that it ends.
func Transaction(pool Pool, gate admit.Gate) claim.Session {
	return &transaction{pool: pool, gate: gate}
}

type transaction struct {
	// Session is the driver's, on the connection that was taken last.
	claim.Session
	pool      Pool
	gate      admit.Gate
	place     admit.Place
	connected bool
}

var _ claim.Pipelined = (*transaction)(nil)

func (*transaction) OwnsTx() bool { return true }

// connect takes a connection, unless t has one.
func (t *transaction) connect(ctx context.Context, set *claim.Settings) (err error) {
	if t.connected {
		return nil
	}
	t.place, err = t.gate.Enter(ctx, set.AcquireTimeout, func(ctx context.Context) (err error) {
		t.Session, err = t.pool.Connect(ctx, t.released)
		return err
	}, t.pool.Usage)
	t.connected = err == nil
	return err
}

func (t *transaction) released() {
	t.connected = false
	t.place.Leave()
}

func (t *transaction) ShortcutPays(ctx context.Context, set *claim.Settings) (bool, error) {
	if err := t.connect(ctx, set); err != nil {
		return false, err
	}
	if pipelined, ok := t.Session.(claim.Pipelined); ok {
		return pipelined.ShortcutPays(ctx, set)
	}
	return false, nil
}

func (t *transaction) Open(ctx context.Context, set *claim.Settings, first []claim.Statement) error {
	if err := t.connect(ctx, set); err != nil {
		return err
	}
	return t.Session.Open(ctx, set, first)
}

func (t *transaction) UndoAfter(ctx context.Context, reads []claim.Statement) error {
	return t.Session.(claim.Pipelined).UndoAfter(ctx, reads)
}
