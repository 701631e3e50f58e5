package onpgx

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Transaction is the session of Run or of a request, on a connection from a pgx pool or from database/sql.
// BEGIN travels with the claim and COMMIT with the result, so it costs no round trip beyond a bare transaction's.
type Transaction struct {
	Driver
	// Wrapper is what the attempt gets as its driver.
	Wrapper session.Driver
	State   *PoolState
	// Release gives the connection back.
	Release func()

	level         string
	sentSavepoint bool
}

var _ session.Pipelined = (*Transaction)(nil)

// OwnsTx implements session.Session.
func (*Transaction) OwnsTx() bool { return true }

// ShortcutPays implements session.Pipelined.
func (t *Transaction) ShortcutPays(ctx context.Context, _ *protocol.Settings) (bool, error) {
	pays, err := t.Driver.ShortcutPays(ctx)
	if err != nil {
		t.Release()
	}
	return pays, err
}

// Open implements session.Session.
func (t *Transaction) Open(ctx context.Context, set *protocol.Settings, first []db.Statement) error {
	// A Begin needs the pool's hooks before its savepoint.
	t.level, t.sentSavepoint = set.Isolation, set.Served && t.State.HasStandIn.Load() && !t.HasPoolHooks()
	if t.sentSavepoint {
		first = db.Around("", first, db.BeginNest)
	}
	if t.HasPoolHooks() {
		t.hooks.settings = set.LimitIdle()
	}
	batch := &pgx.Batch{}
	batch.BeginTx(pgx.TxOptions{IsoLevel: pgx.TxIsoLevel(set.Isolation)})
	results := t.Conn.SendBatch(ctx, queue(batch, first))
	t.tx = results.Tx()
	// The first answer is to the BEGIN that pgx has queued.
	if _, err := collect(results, append([]db.Statement{{}}, first...)); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	return nil
}

// Start implements session.Session.
func (t *Transaction) Start(ctx context.Context) (context.Context, session.Attempt) {
	return attempt.NewConn(t.Wrapper).Start(ctx, t.level, t.sentSavepoint)
}

// Keep implements session.Session. If ctx ends meanwhile, pgx closes the connection, and its request to cancel has no effect.
func (t *Transaction) Keep(ctx context.Context, last []db.Statement) error {
	ctx, stop := t.State.commits.Context(ctx)
	defer stop()
	conn := t.Conn.PgConn()
	finish.FlipCancelKey(conn)
	done, err := t.sendBatch(ctx, db.Around("", last, db.Commit))
	finish.FlipCancelKey(conn)
	if done > len(last) {
		if len(last) > 0 { // or else it may have had nothing to send to the standby
			t.State.commits.Succeeded()
		}
		// Postgres has confirmed the commit. What befell the connection afterwards
		// changes nothing.
		t.release(ctx, true)
		return nil
	}

	// Postgres skips the rest of a pipeline after an error, and a COMMIT that it
	// refuses is a rollback. An error that ends the connection proves nothing, unless
	// it is the idle timeout.
	state := fault.SQLState(err)
	refused := !conn.IsClosed() && (state != "" && done < len(last) || fault.CommitRefused(err)) || state == fault.IdleTimedOut
	switch {
	case !refused && !pgconn.SafeToRetry(err):
		err = fault.OutcomeUnknown(err)
		if ctx.Err() != nil {
			t.State.commits.GaveUp()
		}
	case done < len(last):
		err = fault.ExplainStoring(err)
	default:
		err = fmt.Errorf("pgidem: commit: %w", err)
	}
	return errors.Join(err, t.Undo(ctx))
}

// UndoAfter implements session.Pipelined.
func (t *Transaction) UndoAfter(ctx context.Context, reads []db.Statement) error {
	if _, err := t.sendBatch(ctx, db.Around("", reads, db.RollBack)); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	t.release(ctx, false)
	return nil
}

// Undo cannot fail: pgx closes a connection that it could not roll back.
func (t *Transaction) Undo(ctx context.Context) error {
	ctx, cancel := finish.CleanupContext(ctx)
	defer cancel()
	if t.Conn.PgConn().TxStatus() != txIdle {
		_ = t.tx.Rollback(ctx)
	}
	t.release(ctx, false)
	return nil
}

// Abandon implements session.Pooled.
func (t *Transaction) Abandon() {
	t.Disconnect(cancelled)
	t.Release()
}

// cancelled is a context under which pgx sends nothing.
var cancelled = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

func (t *Transaction) release(ctx context.Context, committed bool) {
	if t.largeObjects.Load() && t.Conn.PgConn().TxStatus() == txIdle {
		_ = t.tx.Commit(cancelled) // a pgx.LargeObjects holds pgx's own Tx, which has not seen our COMMIT
	}
	t.closeIfSpoilt(ctx, committed)
	t.Release()
}
