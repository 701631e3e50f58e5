package onpgx

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
)

// undoSavepoint is one simple query. In a batch, pgx would try to prepare the
// RELEASE first, which fails in an aborted transaction.
const undoSavepoint = db.RollBackTo + ";" + db.Release

// Savepoint returns the session of a savepoint in tx.
func Savepoint(tx pgx.Tx) claim.Session { return &savepoint{lent{tx: tx}} }

// savepoint is the session of Do. Nested calls share one savepoint name, so it
// must never roll back to a savepoint that it does not hold: that would be the
// enclosing call's.
type savepoint struct{ lent }

var _ claim.Pipelined = (*savepoint)(nil)

func (*savepoint) OwnsTx() bool { return false }

func (s *savepoint) usable() error {
	switch status := txStatus(s.tx); {
	case status == txIdle:
		return pgx.ErrTxClosed
	case s.tx.Conn() == nil:
		return errors.New("pgidem: tx.Conn() is nil; a wrapper around a pgx.Tx has to pass that call on")
	case status == txLost:
		return fault.ErrConnectionLost
	}
	return nil
}

func (s *savepoint) ShortcutPays(ctx context.Context, _ *claim.Settings) (bool, error) {
	if err := s.usable(); err != nil {
		return false, err
	}
	return shortcutPays(ctx, s.tx.Conn(), s.tx.QueryRow)
}

func (s *savepoint) Open(ctx context.Context, _ *claim.Settings, first []claim.Statement) error {
	if err := s.usable(); err != nil {
		return err
	}
	// The connection notes which claims it has run, under their SQL.
	marks := s.tx.Conn().PgConn().CustomData()
	statements, held := append([]claim.Statement{{SQL: db.Savepoint}}, first...), false
	if len(first) > 0 && marks[first[0].SQL] == nil {
		// pgx prepares a whole batch before it runs any of it. If the schema is
		// missing, that aborts the transaction, so the savepoint has to go ahead.
		if _, err := send(ctx, s.tx, statements[:1]); err != nil {
			return err
		}
		statements, held = first, true
	}

	done, err := send(ctx, s.tx, statements)
	if len(first) > 0 {
		if marks[first[0].SQL] = true; err != nil {
			delete(marks, first[0].SQL)
		}
	}
	if err != nil && (held || done > 0) {
		err = errors.Join(err, s.Undo(ctx))
	}
	return err
}

func (s *savepoint) Keep(ctx context.Context, last []claim.Statement) error {
	if err := s.end(ctx, last, db.Release); err != nil {
		return fault.ExplainStoring(err)
	}
	return nil
}

func (s *savepoint) UndoAfter(ctx context.Context, reads []claim.Statement) error {
	return s.end(ctx, reads, db.RollBackTo, db.Release)
}

// end runs statements and the commands that end the savepoint, or else undoes it.
func (s *savepoint) end(ctx context.Context, statements []claim.Statement, ending ...string) error {
	_, err := send(ctx, s.tx, statements, ending...)
	if err == nil {
		return nil
	}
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
	ctx, cancel := finish.Context(ctx)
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
		ctx, cancel := finish.Context(ctx)
		defer cancel()
		_ = conn.Close(ctx) // the socket is closed whatever this returns
	}
}
