package protocol

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// undoSavepoint is one simple query. In a batch, pgx would try to prepare the
// RELEASE first, which fails in an aborted transaction.
const undoSavepoint = db.RollBackTo + ";" + db.Release

// warmMark is set in a connection's CustomData once it has run a claim.
const warmMark = "pgidem.warm"

// InTx returns the Session of a savepoint in tx.
func InTx(tx pgx.Tx) Session { return &savepoint{Attempt{tx: tx}} }

// savepoint is the Session of Do. Nested calls share one savepoint name, so it
// must never roll back to a savepoint that it does not hold: that would be the
// enclosing call's.
type savepoint struct{ Attempt }

func (*savepoint) OwnsTx() bool { return false }

func (s *savepoint) Open(ctx context.Context, _ *Settings, first []Statement) error {
	switch txStatus(s.tx) {
	case txIdle:
		return pgx.ErrTxClosed
	case 0:
		return errConnectionLost
	}
	marks := s.tx.Conn().PgConn().CustomData()
	batch, done := &pgx.Batch{}, 0
	queue(batch, &done, Statement{SQL: db.Savepoint})
	if marks[warmMark] == nil {
		// pgx prepares a whole batch before it runs any of it. If the schema is
		// missing, that aborts the transaction, so the savepoint has to go ahead.
		if err := s.tx.SendBatch(ctx, batch).Close(); err != nil {
			return err
		}
		batch = &pgx.Batch{}
	}
	queue(batch, &done, first...)

	if err := s.tx.SendBatch(ctx, batch).Close(); err != nil {
		delete(marks, warmMark)
		if done > 0 {
			err = errors.Join(err, s.Undo(ctx))
		}
		return err
	}
	if len(first) > 0 {
		marks[warmMark] = true
	}
	return nil
}

func (s *savepoint) Keep(ctx context.Context, last []Statement) error {
	if err := s.check(ctx); err != nil {
		return errors.Join(err, s.Undo(ctx))
	}
	batch, done := &pgx.Batch{}, 0
	queue(batch, &done, last...)
	queue(batch, &done, Statement{SQL: db.Release})
	err := s.tx.SendBatch(ctx, batch).Close()
	if err == nil {
		return nil
	}
	err = Explain("store the result", err)
	if txStatus(s.tx) == txAborted || pgconn.SafeToRetry(err) {
		return errors.Join(err, s.Undo(ctx))
	}
	// The savepoint may or may not have been released.
	s.disconnect(ctx)
	return err
}

func (s *savepoint) Undo(ctx context.Context) error {
	if txStatus(s.tx) == txIdle {
		return nil // fn ended the transaction
	}
	ctx, cancel := CleanupContext(ctx)
	defer cancel()
	if _, err := s.tx.Exec(ctx, undoSavepoint); err != nil {
		s.disconnect(ctx)
		return fmt.Errorf("pgidem: could not roll back, so the connection is closed: %w", err)
	}
	return nil
}

// disconnect is the last way to keep the caller from committing failed work.
func (s *savepoint) disconnect(ctx context.Context) {
	if conn := s.tx.Conn(); conn != nil {
		ctx, cancel := CleanupContext(ctx)
		defer cancel()
		_ = conn.Close(ctx) // the socket is closed whatever this returns
	}
}
