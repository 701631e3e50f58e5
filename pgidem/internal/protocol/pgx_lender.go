package protocol

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

func (a *Attempt) note(err error) error {
	if err != nil && !a.closed.Load() && !errors.Is(err, pgx.ErrNoRows) &&
		!errors.Is(err, pgx.ErrTxClosed) && SQLState(err) != alreadyAborted {
		a.failure = err
	}
	return err
}

// Broken says why the transaction cannot go on, or returns nil.
func (a *Attempt) Broken() error {
	switch txStatus(a.tx) {
	case txIdle:
		return ErrTxEnded
	case txAborted:
		return &brokenError{errAborted, a.failure}
	case 0:
		return &brokenError{errConnectionLost, a.failure}
	}
	return nil
}

// check says why fn's work cannot be kept although fn returned no error.
func (a *Attempt) check(ctx context.Context) error {
	if a.rolledBack {
		return errors.New("pgidem: fn called Rollback")
	}
	if err := a.Broken(); err != nil {
		return err
	}
	if a.tx.Conn().PgConn().IsBusy() {
		return errors.New("pgidem: fn returned with rows or batch results still open")
	}
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("pgidem: the work is rolled back: %w", err)
	}
	return nil
}

// Rewind is that of the sessions on pgx.
func (a *Attempt) Rewind(ctx context.Context) error {
	a.rolledBack = false
	_, err := a.tx.Exec(ctx, db.RollBackWork)
	return err
}
