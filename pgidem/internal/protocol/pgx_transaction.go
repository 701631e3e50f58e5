package protocol

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// transaction is the Session of Run. BEGIN travels with the claim and COMMIT with
// the result, so it costs no round trip beyond a bare transaction's.
type transaction struct {
	Attempt
	pooled *pgxpool.Conn
	place  ticket
}

func (*transaction) OwnsTx() bool { return true }

func (t *transaction) takesPlain(ctx context.Context, set *Settings) (bool, error) {
	if err := t.acquire(ctx, set); err != nil {
		return false, err
	}
	plain, err := plainPays(ctx, t.pooled.Conn(), t.pooled)
	if err != nil {
		t.release()
	}
	return plain, err
}

// acquire takes a connection, unless t has one.
func (t *transaction) acquire(ctx context.Context, set *Settings) (err error) {
	if t.pooled != nil {
		return nil
	}
	t.place, err = t.db.admit(ctx, t.gate, set.AcquireTimeout, func(ctx context.Context) (err error) {
		t.pooled, err = t.db.Pool.Acquire(ctx)
		return err
	})
	return err
}

func (t *transaction) Open(ctx context.Context, set *Settings, first []Statement) error {
	if err := t.acquire(ctx, set); err != nil {
		return err
	}
	batch := newPipeline()
	batch.BeginTx(pgx.TxOptions{IsoLevel: set.Isolation})
	results := t.pooled.SendBatch(ctx, batch.with(first))
	t.tx = results.Tx()
	if _, err := collect(results, 1, first, 0); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	return nil
}

func (t *transaction) Keep(ctx context.Context, last []Statement) error {
	return awaitCommit(ctx, func(ctx context.Context) error { return t.commit(ctx, last) })
}

func (t *transaction) commit(ctx context.Context, last []Statement) error {
	conn := t.pooled.Conn().PgConn()
	flipCancelKey(conn)
	done, err := send(ctx, t.tx, last, db.Commit)
	flipCancelKey(conn)
	if done > len(last) {
		// Postgres has confirmed the commit. What befell the connection afterwards
		// changes nothing.
		t.release()
		return nil
	}

	// Postgres skips the rest of a pipeline after an error, and a COMMIT that it
	// refuses is a rollback. An error that ends the connection proves nothing, unless
	// it is the idle timeout.
	state := SQLState(err)
	refused := !conn.IsClosed() && (state != "" && done < len(last) || commitRefused(err)) || state == idleTimedOut
	switch {
	case !refused && !pgconn.SafeToRetry(err):
		err = outcomeUnknown(err)
	case done < len(last):
		err = explainStoring(err)
	default:
		err = fmt.Errorf("pgidem: commit: %w", err)
	}
	return errors.Join(err, t.Undo(ctx))
}

func (t *transaction) undoAfter(ctx context.Context, reads []Statement) error {
	if _, err := send(ctx, t.tx, reads, db.RollBack); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	t.release()
	return nil
}

// Undo cannot fail: the pool closes a connection that is still in a transaction.
func (t *transaction) Undo(ctx context.Context) error {
	if txStatus(t.tx) != txIdle {
		ctx, cancel := cleanupContext(ctx)
		defer cancel()
		_ = t.tx.Rollback(ctx)
	}
	t.release()
	return nil
}

func (t *transaction) release() {
	if t.lentLargeObjects && txStatus(t.tx) == txIdle {
		// A pgx.LargeObjects holds pgx's own Tx, which has not seen our COMMIT. With
		// a cancelled context this closes that Tx and sends nothing.
		ctx, cancel := context.WithCancel(context.Background())
		cancel()
		_ = t.tx.Commit(ctx)
	}
	t.pooled.Release()
	t.place.leave()
	t.pooled = nil
}
