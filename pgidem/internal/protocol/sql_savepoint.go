package protocol

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// InSQLTx is InTx for database/sql.
func InSQLTx(tx *sql.Tx) Session { return &sqlSavepoint{Attempt{sqlTx: tx}} }

// sqlSavepoint is the Session of idemsql.Do.
type sqlSavepoint struct{ Attempt }

func (*sqlSavepoint) OwnsTx() bool { return false }

func (s *sqlSavepoint) Open(ctx context.Context, _ *Settings, first []Statement) error {
	if err := runSQL(ctx, s.sqlTx, Statement{SQL: db.Savepoint}); err != nil {
		return err
	}
	if err := runSQL(ctx, s.sqlTx, first...); err != nil {
		return errors.Join(err, s.Undo(ctx))
	}
	return nil
}

func (s *sqlSavepoint) Keep(ctx context.Context, last []Statement) error {
	if err := runSQL(ctx, s.sqlTx, last...); errors.Is(err, sql.ErrTxDone) {
		return s.explainSQL(err)
	} else if err != nil {
		return errors.Join(s.explainSQL(err), s.Undo(ctx))
	}
	return s.end(ctx, db.Release)
}

func (s *sqlSavepoint) Undo(ctx context.Context) error { return s.end(ctx, undoSavepoint) }

// end ends the savepoint, or else the whole transaction.
func (s *sqlSavepoint) end(ctx context.Context, query string) error {
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	if err := runSQL(ctx, s.sqlTx, Statement{SQL: query}); err != nil {
		_ = s.sqlTx.Rollback() // tx cannot commit whatever this returns
		return fmt.Errorf("pgidem: could not end the savepoint, so the transaction is rolled back: %w", err)
	}
	return nil
}
