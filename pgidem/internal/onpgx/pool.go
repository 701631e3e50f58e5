// Package onpgx is the pgx driver: its sessions, the transaction that fn gets, and what
// stands in for a pool.
package onpgx

import (
	"context"
	"errors"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// A Pool implements serve.Pool.
type Pool struct{ Pgx *pgxpool.Pool }

// Check returns an error if there is no pool.
func (p Pool) Check() error {
	if p.Pgx == nil {
		return fault.ErrNilPool
	}
	return nil
}

func (p Pool) usage() (used, size int) {
	stat := p.Pgx.Stat()
	return int(stat.AcquiredConns()), int(stat.MaxConns())
}

// Gate returns a gate on p.
func (p Pool) Gate() admit.Gate {
	return admit.NewGate(p.Pgx, sync.OnceValue(func() int { return int(p.Pgx.Stat().MaxConns()) })) // it never changes
}

// Transaction returns the session of a transaction on p.
func (p Pool) Transaction(gate admit.Gate) claim.Session {
	return &transaction{lent: lent{pool: p}, gate: gate}
}

// Savepoint returns the session of a savepoint in a loan that p owns.
func (p Pool) Savepoint(in *lend.Loan) claim.Session {
	return &savepoint{lent{tx: TxOf(in), pool: p}}
}

// Owns implements lend.Pool.
func (p Pool) Owns(loan *lend.Loan) bool {
	l, ok := loan.Conn.(*lent)
	switch {
	case !ok || l.conn == nil:
		return false
	case l.pool == p || l.samePool.Load() == p.Pgx:
		return true
	}
	// A pgx.Tx does not know its pool, so this goes by where and as whom both connect.
	same := targetOf(l.conn.Config()) == targetOf(p.Pgx.Config().ConnConfig)
	if same {
		l.samePool.Store(p.Pgx)
	}
	return same
}

type target struct {
	host                                  string
	port                                  uint16
	database, user, role, schemas, others string
}

func targetOf(c *pgx.ConnConfig) target {
	params := c.RuntimeParams
	return target{c.Host, c.Port, c.Database, c.User, params["role"], params["search_path"], params["options"]}
}

// A StandIn is what pgidem.DB is made of.
type StandIn struct {
	Pool
	joiner lend.Joiner
}

// Tx returns the transaction to use under ctx, or nil for the pool.
func (s *StandIn) Tx(ctx context.Context) pgx.Tx {
	if loan := s.joiner.Join(ctx, s.Pool); loan != nil {
		return loan.Conn.(*lent).guarded(loan.DB())
	}
	return nil
}

// BeginTx is the pool's BeginTx, but nests inside an attempt.
func (s *StandIn) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	loan := s.joiner.Join(ctx, s.Pool)
	switch {
	case loan == nil:
		return s.Pgx.BeginTx(ctx, options)
	case options.BeginQuery != "" || options.CommitQuery != "" || options.DeferrableMode == pgx.Deferrable:
		return nil, errors.New("pgidem: BeginTx nests inside an attempt, where it cannot be DEFERRABLE or have a BeginQuery or CommitQuery")
	}
	handle, err := loan.Begin(ctx, string(options.IsoLevel), options.AccessMode == pgx.ReadOnly)
	if err != nil {
		return nil, err
	}
	return loan.Conn.(*lent).guarded(handle), nil
}
