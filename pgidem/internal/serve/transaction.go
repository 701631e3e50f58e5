package serve

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// Transaction returns the session of a transaction on pool that does not queue.
func Transaction(pool Pool) session.Session { return &transaction{pool: pool} }

// A transaction takes a connection through gate each time that it opens, and gives that back each time that it ends.
type transaction struct {
	// Pooled is the driver's session, on the connection that was taken last.
	session.Pooled
	pool      Pool
	gate      admit.Gate
	key       record.Key
	place     *admit.Place
	connected bool
}

var _ session.Pipelined = (*transaction)(nil)

func (*transaction) OwnsTx() bool { return true }

// connect takes a connection, unless t has one. The error has a *claim.Finished if the key needs none.
func (t *transaction) connect(ctx context.Context, set *protocol.Settings) (err error) {
	if t.connected {
		return nil
	}
	gate := t.gate // t outlasts the call, and set would keep its result in memory
	if t.key.Value != "" && !gate.First {
		gate.Read = func(ctx context.Context) error {
			// If the read fails, the claim will meet the cause.
			if finished, _ := claim.Read(ctx, t.pool.Peek, t.key, set); finished != nil {
				return finished
			}
			return nil
		}
	}
	t.place, err = gate.Enter(ctx, set.AcquireTimeout, func(ctx context.Context) (err error) {
		t.Pooled, err = t.pool.Connect(ctx, t.released)
		return err
	}, t.pool.Usage)
	t.connected = err == nil
	return err
}

func (t *transaction) released() {
	t.connected = false
	t.place.Leave()
}

// send makes a call of the driver's, and gives up the connection if a tracer panics in that.
func (t *transaction) send(call func() error) error {
	returned := false
	defer func() {
		if !returned && t.connected {
			t.Abandon()
		}
	}()
	err := call()
	returned = true
	return err
}

func (t *transaction) ShortcutPays(ctx context.Context, set *protocol.Settings) (pays bool, err error) {
	err = t.connect(ctx, set)
	if pipelined, ok := t.Pooled.(session.Pipelined); ok && err == nil {
		err = t.send(func() (err error) {
			pays, err = pipelined.ShortcutPays(ctx, set)
			return err
		})
	}
	return pays, err
}

func (t *transaction) Open(ctx context.Context, set *protocol.Settings, first []db.Statement) error {
	if err := t.connect(ctx, set); err != nil {
		return err
	}
	return t.send(func() error { return t.Pooled.Open(ctx, set, first) })
}

func (t *transaction) Keep(ctx context.Context, last []db.Statement) error {
	t.gate.First = true // if it opens again, that is after a step
	return t.send(func() error { return t.Pooled.Keep(ctx, last) })
}

func (t *transaction) Undo(ctx context.Context) error {
	return t.send(func() error { return t.Pooled.Undo(ctx) })
}

func (t *transaction) UndoAfter(ctx context.Context, reads []db.Statement) error {
	return t.send(func() error { return t.Pooled.(session.Pipelined).UndoAfter(ctx, reads) })
}
