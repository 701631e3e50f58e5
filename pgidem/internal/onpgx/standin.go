package onpgx

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/route"
)

// A StandIn is what pgidem.DB is made of.
type StandIn struct {
	Calls
	db route.DB
}

// StandIn returns a stand-in for p.
func (p Pool) StandIn() *StandIn {
	p.state().HasStandIn.Store(true)
	s := &StandIn{db: route.DB{Pool: p}}
	s.Calls = Calls{&s.db, p.Pgx}
	return s
}

var errCannotNest = errors.New("pgidem: BeginTx nests inside an attempt, where it cannot be DEFERRABLE or have a BeginQuery or CommitQuery")

// BeginTx is pgidem.DB.BeginTx.
func (s *StandIn) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	var t *attempt.Tx
	joined, err := s.db.Route(ctx, func(a *attempt.Attempt) (err error) {
		cannotNest := options.BeginQuery != "" || options.CommitQuery != "" || options.DeferrableMode == pgx.Deferrable
		if cannotNest && !a.Over() {
			return a.Fail(errCannotNest)
		}
		t, err = a.Begin(ctx, attempt.TxOptions{Level: string(options.IsoLevel), ReadOnly: options.AccessMode == pgx.ReadOnly})
		return err
	})
	if !joined {
		t, err = s.beginOnPool(ctx, options)
	}
	if err != nil {
		return nil, err
	}
	return newGuard(t, nil), nil
}

func (s *StandIn) beginOnPool(ctx context.Context, options pgx.TxOptions) (*attempt.Tx, error) {
	pooled, err := s.pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	tx, err := pooled.BeginTx(ctx, options)
	if err != nil {
		pooled.Release()
		return nil, err
	}
	d := &Driver{Conn: pooled.Conn(), tx: tx, pool: Pool{s.pool}, hooks: Pool{s.pool}.state().hooks}
	return s.db.OnPool(ctx, d, func(ctx context.Context, commit bool) (err error) {
		defer pooled.Release()
		if commit {
			err = tx.Commit(ctx)
		} else {
			err = tx.Rollback(ctx)
		}
		d.closeIfSpoilt(ctx, commit && err == nil)
		return err
	}), nil
}
