// Package onpgx is the pgx driver: its sessions, the transaction that fn gets, and what
// stands in for a pool.
package onpgx

import (
	"context"
	"fmt"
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

// Peek implements serve.Pool. After an error, the pool closes a connection that is still in the transaction.
func (p Pool) Peek(ctx context.Context, statements []claim.Statement, connected func()) error {
	conn, err := p.Pgx.Acquire(ctx)
	if err != nil {
		return fmt.Errorf("%w: %w", fault.ErrNoConnection, err)
	}
	defer conn.Release()
	connected()
	statements = claim.Peeking(statements)
	_, err = collect(conn.SendBatch(ctx, queue(&pgx.Batch{}, statements)), statements)
	return err
}

// MayWait implements serve.Pool. The hooks of a pgx pool see each connection that changes hands.
func (Pool) MayWait() bool { return true }

// Transaction returns the session of a transaction on p.
func (p Pool) Transaction(gate admit.Gate) claim.Session {
	return &transaction{lent: lent{pool: p}, gate: gate}
}

// Savepoint returns the session of a savepoint in a loan that p owns.
func (p Pool) Savepoint(in *lend.Loan) claim.Session {
	return Savepoint(TxOf(in))
}
