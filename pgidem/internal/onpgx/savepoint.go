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
var undoSavepoint = db.RollBackTo + ";" + db.Release

// Savepoint returns the session of a savepoint in tx.
func Savepoint(tx pgx.Tx) claim.Session { return &savepoint{lent: lent{tx: tx}} }

// savepoint is the session of Do. Nested calls share one savepoint name, so it
// must never roll back to a savepoint that it does not hold: that would be the
// enclosing call's.
type savepoint struct {
	lent
	// leave tells the enclosing loan that the savepoint has ended. Only its first call counts.
	leave func(kept bool)
}

var _ claim.Pipelined = (*savepoint)(nil)

func (*savepoint) OwnsTx() bool { return false }

func (s *savepoint) usable(ctx context.Context) error {
	s.locate(ctx)
	switch status := s.status(); {
	case status == txIdle:
		return pgx.ErrTxClosed
	case s.conn == nil:
		return errors.New("pgidem: tx.Conn() is nil; a wrapper around a pgx.Tx has to pass that call on")
	case status == txLost:
		return fault.ErrConnectionLost
	}
	return nil
}

func (s *savepoint) ShortcutPays(ctx context.Context, _ *claim.Settings) (bool, error) {
	if err := s.usable(ctx); err != nil {
		return false, err
	}
	return shortcutPays(ctx, s.conn, s.tx.QueryRow)
}

func (s *savepoint) Open(ctx context.Context, _ *claim.Settings, first []claim.Statement) (err error) {
	if err := s.usable(ctx); err != nil {
		return err
	}
	if s.leave, err = s.host.Enter(ctx); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			s.leave(false)
		}
	}()
	// The connection notes which claims it has run, under their SQL.
	marks := s.conn.PgConn().CustomData()
	statements, held := append([]claim.Statement{{SQL: db.BeginCall}}, first...), false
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
	err := s.end(ctx, last, db.Release)
	if s.leave(err == nil); err != nil {
		return fault.ExplainStoring(err)
	}
	return nil
}

func (s *savepoint) UndoAfter(ctx context.Context, reads []claim.Statement) error {
	defer s.leave(false)
	return s.end(ctx, reads, db.RollBackTo, db.Release)
}

// end runs statements and the commands that end the savepoint, or else undoes it.
func (s *savepoint) end(ctx context.Context, statements []claim.Statement, ending ...string) error {
	_, err := send(ctx, s.tx, statements, ending...)
	if err == nil {
		return nil
	}
	if s.status() == txAborted || pgconn.SafeToRetry(err) {
		return errors.Join(err, s.Undo(ctx))
	}
	// The savepoint may or may not have been released.
	s.disconnect(ctx)
	return err
}

func (s *savepoint) Undo(ctx context.Context) error {
	defer s.leave(false)
	if s.status() == txIdle {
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
	ctx, cancel := finish.Context(ctx)
	defer cancel()
	if s.outer == nil {
		_ = s.conn.Close(ctx) // the socket is closed whatever this returns
	} else { // a loan that gives no turn cannot commit either
		_ = s.outer.handle.Turn(ctx, func() error { return s.conn.Close(ctx) })
	}
}
