package protocol

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// OnPool returns the Session of a transaction on a connection from pool.
func OnPool(pool *pgxpool.Pool) Session {
	return &transaction{Attempt: Attempt{db: Database{Pool: pool}}}
}

// transaction is the Session of Run. BEGIN travels with the claim and COMMIT with
// the result, so it costs no round trip beyond a bare transaction's.
type transaction struct {
	Attempt
	conn *pgxpool.Conn
}

func (*transaction) OwnsTx() bool { return true }

func (t *transaction) Open(ctx context.Context, set *Settings, first []Statement) (err error) {
	if t.conn, err = acquire(ctx, t.db.Pool, set.AcquireTimeout); err != nil {
		return err
	}
	batch, done := &pgx.Batch{}, 0
	batch.BeginTx(pgx.TxOptions{IsoLevel: set.Isolation})
	queue(batch, &done, first...)
	results := t.conn.SendBatch(ctx, batch)
	t.tx = results.Tx()
	if err := results.Close(); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	return nil
}

func (t *transaction) Keep(ctx context.Context, last []Statement) error {
	if err := t.check(ctx); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	batch, done := &pgx.Batch{}, 0
	queue(batch, &done, last...)
	queue(batch, &done, Statement{SQL: db.Commit})
	err := t.tx.SendBatch(ctx, batch).Close()
	if done > len(last) {
		// Postgres has confirmed the commit. What befell the connection afterwards
		// changes nothing.
		t.release()
		return nil
	}

	// Postgres skips the rest of a pipeline after an error, and a COMMIT that it
	// refuses is a rollback. An error that ends the connection proves nothing: it may
	// follow the commit, or come from a pooler. Only the idle timeout cannot.
	state := SQLState(err)
	refused := state != "" && txStatus(t.tx) != 0 || state == idleTimedOut
	switch {
	case !refused && !pgconn.SafeToRetry(err):
		err = fmt.Errorf("%w: %w", ErrOutcomeUnknown, err)
	case done < len(last):
		err = Explain("store the result", err)
	default:
		err = fmt.Errorf("pgidem: commit: %w", err)
	}
	return errors.Join(err, t.Undo(ctx))
}

// Undo cannot fail: the pool closes a connection that is still in a transaction.
func (t *transaction) Undo(ctx context.Context) error {
	if txStatus(t.tx) != txIdle {
		ctx, cancel := CleanupContext(ctx)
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
	t.conn.Release()
}

func acquire(ctx context.Context, pool *pgxpool.Pool, timeout time.Duration) (*pgxpool.Conn, error) {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	conn, err := pool.Acquire(ctx)
	if err != nil {
		stat := pool.Stat()
		return nil, fmt.Errorf("%w (%d of %d in use): %w", errNoConnection, stat.AcquiredConns(), stat.MaxConns(), err)
	}
	return conn, nil
}
