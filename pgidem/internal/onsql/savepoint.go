package onsql

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
)

// Savepoint returns the session of a savepoint in tx.
func Savepoint(tx *sql.Tx) (claim.Session, error) {
	if tx == nil {
		return nil, fault.ErrNilTx
	}
	origin, err := originOf(tx)
	return &savepoint{lent: lent{tx: tx, origin: origin}}, err
}

// savepoint is the session of idemsql.Do.
type savepoint struct {
	lent
	// leave tells the enclosing loan that the savepoint has ended. Only its first call counts.
	leave func(kept bool)
}

func (*savepoint) OwnsTx() bool { return false }

func (s *savepoint) Open(ctx context.Context, _ *claim.Settings, first []claim.Statement) (err error) {
	s.locate(ctx)
	if s.leave, err = s.host.Enter(ctx); err != nil {
		return forSQL(err)
	}
	if err := s.Command(ctx, db.BeginCall); err != nil {
		s.leave(false)
		return err
	}
	if err := s.run(ctx, first...); err != nil {
		return errors.Join(err, s.Undo(ctx))
	}
	return nil
}

func (s *savepoint) Keep(ctx context.Context, last []claim.Statement) (err error) {
	defer func() { s.leave(err == nil) }()
	if err := s.run(ctx, last...); errors.Is(err, sql.ErrTxDone) {
		return s.explainStoring(err)
	} else if err != nil {
		return errors.Join(s.explainStoring(err), s.Undo(ctx))
	}
	return s.end(ctx, db.Release)
}

func (s *savepoint) Undo(ctx context.Context) error {
	defer s.leave(false)
	if !s.wedged.Load() {
		return s.end(ctx, db.RollBackTo+";"+db.Release)
	}
	if root := s.loan.Root(); root != s.loan { // no statement returns after undoWedged, so that comes last
		root.Conn.(*lent).wedged.Store(true)
	} else { // so that the caller's own Rollback returns
		s.undoWedged(ctx, func() error { return nil })
	}
	return nil
}

// end ends the savepoint, or else the whole transaction.
func (s *savepoint) end(ctx context.Context, query string) error {
	ctx, cancel := finish.Context(ctx)
	defer cancel()
	if err := s.Command(ctx, query); err != nil {
		_ = s.tx.Rollback() // tx cannot commit whatever this returns
		return fmt.Errorf("pgidem: could not end the savepoint, so the transaction is rolled back: %w", err)
	}
	return nil
}
