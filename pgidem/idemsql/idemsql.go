// Package idemsql is pgidem.Do for database/sql, with any Postgres driver.
//
// It runs the same protocol and stores the same rows, so a key written through one
// package replays through the other. Keys, options and errors are those of pgidem.
package idemsql

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// Do is [pgidem.Do] on a *sql.Tx, with three differences:
//
//   - fn gets tx itself, which cannot be guarded. If fn commits or rolls it back, the
//     call fails, and after a commit the key gives [pgidem.ErrNoResult].
//   - Should undoing fn fail, Do rolls tx back, so that the writes cannot commit.
//   - database/sql has no pipelining, so Do adds four statements, one after another.
func Do[T any](ctx context.Context, tx *sql.Tx, key pgidem.Key, fingerprint []byte,
	fn func(context.Context, *sql.Tx) (T, error), opts ...pgidem.Option,
) (pgidem.Result[T], error) {
	if tx == nil {
		return pgidem.Result[T]{}, protocol.ErrNilTx
	}
	var work func(context.Context) (T, error)
	if fn != nil {
		work = func(ctx context.Context) (T, error) { return fn(ctx, tx) }
	}
	result, err := protocol.Execute(ctx, savepoint{tx}, protocol.Key(key), fingerprint, work, opts)
	return pgidem.Result[T](result), err
}

// savepoint is a protocol.Session.
type savepoint struct{ tx *sql.Tx }

func (savepoint) OwnsTx() bool { return false }

func (s savepoint) Open(ctx context.Context, _ *protocol.Settings, first []protocol.Statement) error {
	if _, err := s.tx.ExecContext(ctx, db.Savepoint); err != nil {
		return err
	}
	if err := s.run(ctx, first); err != nil {
		return errors.Join(err, s.Undo(ctx))
	}
	return nil
}

func (s savepoint) Rewind(ctx context.Context) error {
	_, err := s.tx.ExecContext(ctx, db.RollBackWork)
	return err
}

func (s savepoint) Keep(ctx context.Context, last []protocol.Statement) error {
	if err := s.run(ctx, last); errors.Is(err, sql.ErrTxDone) {
		return fmt.Errorf("%w: %w", protocol.ErrTxEnded, err)
	} else if err != nil {
		return errors.Join(protocol.Explain("store the result", err), s.Undo(ctx))
	}
	return s.end(ctx, db.Release)
}

func (s savepoint) Undo(ctx context.Context) error { return s.end(ctx, protocol.UndoSavepoint) }

// end ends the savepoint, or else the whole transaction.
func (s savepoint) end(ctx context.Context, query string) error {
	ctx, cancel := protocol.CleanupContext(ctx)
	defer cancel()
	if _, err := s.tx.ExecContext(ctx, query); err != nil {
		_ = s.tx.Rollback() // tx cannot commit whatever this returns
		return fmt.Errorf("pgidem: could not end the savepoint, so the transaction is rolled back: %w", err)
	}
	return nil
}

func (s savepoint) run(ctx context.Context, statements []protocol.Statement) (err error) {
	for _, statement := range statements {
		if statement.Dest == nil {
			_, err = s.tx.ExecContext(ctx, statement.SQL, statement.Args...)
		} else {
			err = s.tx.QueryRowContext(ctx, statement.SQL, statement.Args...).Scan(statement.Dest...)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
