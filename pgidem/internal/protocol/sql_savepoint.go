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

type sqlSavepoint struct{ Attempt }

func (*sqlSavepoint) OwnsTx() bool { return false }

func (s *sqlSavepoint) Open(ctx context.Context, _ *Settings, first []Statement) error {
	if _, err := s.sqlTx.ExecContext(ctx, db.Savepoint); err != nil {
		return err
	}
	if err := s.run(ctx, first); err != nil {
		return errors.Join(err, s.Undo(ctx))
	}
	return nil
}

func (s *sqlSavepoint) Rewind(ctx context.Context) error {
	_, err := s.sqlTx.ExecContext(ctx, db.RollBackWork)
	return err
}

func (s *sqlSavepoint) Keep(ctx context.Context, last []Statement) error {
	if err := s.run(ctx, last); errors.Is(err, sql.ErrTxDone) {
		return fmt.Errorf("%w: %w", ErrTxEnded, err)
	} else if err != nil {
		return errors.Join(Explain("store the result", err), s.Undo(ctx))
	}
	return s.end(ctx, db.Release)
}

func (s *sqlSavepoint) Undo(ctx context.Context) error { return s.end(ctx, undoSavepoint) }

// end ends the savepoint, or else the whole transaction.
func (s *sqlSavepoint) end(ctx context.Context, query string) error {
	ctx, cancel := CleanupContext(ctx)
	defer cancel()
	if _, err := s.sqlTx.ExecContext(ctx, query); err != nil {
		_ = s.sqlTx.Rollback() // tx cannot commit whatever this returns
		return fmt.Errorf("pgidem: could not end the savepoint, so the transaction is rolled back: %w", err)
	}
	return nil
}

func (s *sqlSavepoint) run(ctx context.Context, statements []Statement) (err error) {
	for _, statement := range statements {
		if statement.Dest == nil {
			_, err = s.sqlTx.ExecContext(ctx, statement.SQL, statement.Args...)
		} else {
			err = s.sqlTx.QueryRowContext(ctx, statement.SQL, statement.Args...).Scan(statement.Dest...)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
