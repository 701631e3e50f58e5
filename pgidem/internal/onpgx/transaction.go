package onpgx

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// transaction is the session of Run. BEGIN travels with the claim and COMMIT with
// the result, so it costs no round trip beyond a bare transaction's.
type transaction struct {
	lent
	gate   admit.Gate
	pooled *pgxpool.Conn
	place  admit.Place
}

var _ claim.Pipelined = (*transaction)(nil)

func (*transaction) OwnsTx() bool { return true }

func (t *transaction) ShortcutPays(ctx context.Context, set *claim.Settings) (bool, error) {
	if err := t.acquire(ctx, set); err != nil {
		return false, err
	}
	pays, err := shortcutPays(ctx, t.pooled.Conn(), t.pooled.QueryRow)
	if err != nil {
		t.release()
	}
	return pays, err
}

// acquire takes a connection, unless t has one.
func (t *transaction) acquire(ctx context.Context, set *claim.Settings) (err error) {
	if t.pooled != nil {
		return nil
	}
	t.place, err = t.gate.Enter(ctx, set.AcquireTimeout, func(ctx context.Context) (err error) {
		t.pooled, err = t.pool.Pgx.Acquire(ctx)
		return err
	}, t.pool.usage)
	return err
}

func (t *transaction) Open(ctx context.Context, set *claim.Settings, first []claim.Statement) error {
	if err := t.acquire(ctx, set); err != nil {
		return err
	}
	var ahead string
	t.host, ahead = lend.OwnTx(t.pool.Pgx, set.Work, set.Isolation)
	first = claim.Around("", first, ahead)
	batch := &pgx.Batch{}
	batch.BeginTx(pgx.TxOptions{IsoLevel: pgx.TxIsoLevel(set.Isolation)})
	results := t.pooled.SendBatch(ctx, queue(batch, first))
	t.tx, t.conn = results.Tx(), t.pooled.Conn()
	// The first answer is to the BEGIN that pgx has queued.
	if _, err := collect(results, append([]claim.Statement{{}}, first...)); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	return nil
}

func (t *transaction) Keep(ctx context.Context, last []claim.Statement) error {
	last = claim.Around(t.loan.Unreleased(), last, "")
	return finish.Commit(ctx, func(ctx context.Context) error { return t.commit(ctx, last) })
}

func (t *transaction) commit(ctx context.Context, last []claim.Statement) error {
	conn := t.pooled.Conn().PgConn()
	finish.FlipCancelKey(conn)
	done, err := send(ctx, t.tx, last, db.Commit)
	finish.FlipCancelKey(conn)
	if done > len(last) {
		// Postgres has confirmed the commit. What befell the connection afterwards
		// changes nothing.
		t.release()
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
	case done < len(last):
		err = fault.ExplainStoring(err)
	default:
		err = fmt.Errorf("pgidem: commit: %w", err)
	}
	return errors.Join(err, t.Undo(ctx))
}

func (t *transaction) UndoAfter(ctx context.Context, reads []claim.Statement) error {
	if _, err := send(ctx, t.tx, reads, db.RollBack); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	t.release()
	return nil
}

// Undo cannot fail: the pool closes a connection that is still in a transaction.
func (t *transaction) Undo(ctx context.Context) error {
	if t.status() != txIdle {
		ctx, cancel := finish.Context(ctx)
		defer cancel()
		_ = t.tx.Rollback(ctx)
	}
	t.release()
	return nil
}

func (t *transaction) release() {
	if t.largeObjects.Load() && t.status() == txIdle {
		// A pgx.LargeObjects holds pgx's own Tx, which has not seen our COMMIT. With
		// a cancelled context this closes that Tx and sends nothing.
		ctx, cancel := context.WithCancel(context.Background())
		cancel()
		_ = t.tx.Commit(ctx)
	}
	t.pooled.Release()
	t.place.Leave()
	t.pooled = nil
}
