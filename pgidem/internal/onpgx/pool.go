// Package onpgx is the pgx driver: its sessions, the transaction that fn gets, and what
// stands in for a pool. Its tests are those of package pgidem.
package onpgx

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/perpool"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Pool implements serve.Pool.
type Pool struct{ Pgx *pgxpool.Pool }

// A PoolState is what the library keeps beside a pool of either driver.
type PoolState struct {
	// HasStandIn says that a handler is likely to begin a transaction on a DB.
	HasStandIn atomic.Bool
	commits    finish.Commits
	// hooks are read once, since Pool.Config makes a copy.
	readHooks sync.Once
	hooks     hooks
}

var states perpool.Map[PoolState]

func (p Pool) state() *PoolState {
	state := perpool.Get(&states, p.Pgx)
	state.readHooks.Do(func() { state.hooks = hooksOf(p.Pgx.Config()) })
	return state
}

// Check returns an error if there is no pool.
func (p Pool) Check() error {
	if p.Pgx == nil {
		return fault.ErrNilPool
	}
	return nil
}

// Usage implements serve.Pool.
func (p Pool) Usage() (used, size int) {
	stat := p.Pgx.Stat()
	return int(stat.AcquiredConns()), int(stat.MaxConns())
}

// Gate returns a gate on p.
func (p Pool) Gate() admit.Gate {
	return admit.NewGate(p.Pgx, sync.OnceValue(func() int { return int(p.Pgx.Stat().MaxConns()) })) // it never changes
}

// Peek implements route.Pool. After an error, the pool closes a connection that is still in the transaction.
func (p Pool) Peek(ctx context.Context, statements []db.Statement) error {
	pooled, err := p.Pgx.Acquire(ctx)
	if err != nil {
		return fmt.Errorf("%w: %w", fault.ErrNoConnection, err)
	}
	defer pooled.Release()
	_, err = (&Driver{Conn: pooled.Conn()}).Send(ctx, db.Peeking(statements)...)
	return err
}

// Connect implements serve.Pool.
func (p Pool) Connect(ctx context.Context, released func()) (session.Pooled, error) {
	pooled, err := p.Pgx.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	state := p.state()
	t := &Transaction{Driver: Driver{Conn: pooled.Conn(), pool: p, hooks: state.hooks}, State: state, Release: func() {
		defer released() // even if a tracer panics
		pooled.Release()
	}}
	t.Wrapper = &t.Driver
	return t, nil
}
