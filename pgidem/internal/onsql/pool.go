// Package onsql is the database/sql driver: its sessions, the transaction that fn gets,
// and what stands in for a pool. Its tests are those of package idemsql, and in integration/compat.
package onsql

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/perpool"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Pool implements serve.Pool.
type Pool struct{ DB *sql.DB }

var states perpool.Map[onpgx.PoolState]

// PoolOf returns the Pool of db or, if db stands in for a pool, of that pool.
func PoolOf(db *sql.DB) Pool {
	if db != nil {
		if standIn, ok := db.Driver().(*connector); ok {
			return standIn.pool
		}
	}
	return Pool{db}
}

// Check returns an error if there is no pool.
func (p Pool) Check() error {
	if p.DB == nil {
		return fault.ErrNilPool
	}
	return nil
}

// Usage implements serve.Pool.
func (p Pool) Usage() (used, size int) {
	stats := p.DB.Stats()
	return stats.InUse, stats.MaxOpenConnections
}

// Gate returns a gate on p, which may be resized at any time.
func (p Pool) Gate() admit.Gate {
	return admit.NewGate(p.DB, func() int { return p.DB.Stats().MaxOpenConnections })
}

// Joins implements route.Pool.
func (p Pool) Joins(a *attempt.Attempt) bool {
	d, ok := a.Conn.Driver().(*txDriver)
	return ok && d.pool == p
}

// HasTargetOf implements route.Pool. A *sql.Tx always says which pool it is from.
func (Pool) HasTargetOf(*attempt.Attempt) bool { return false }

// Peek implements route.Pool.
func (p Pool) Peek(ctx context.Context, statements []db.Statement) error {
	c, err := p.take(ctx)
	if err != nil {
		return fmt.Errorf("%w: %w", fault.ErrNoConnection, err)
	}
	defer c.release()
	return c.pastStale(ctx, func() error {
		c.bad = true // until it is known to have left the transaction
		_, err := c.txDriver().Send(ctx, db.Peeking(statements)...)
		c.bad = err != nil
		return err
	})
}

// Connect implements serve.Pool.
func (p Pool) Connect(ctx context.Context, released func()) (session.Pooled, error) {
	c, err := p.take(ctx)
	if err != nil {
		return nil, err
	}
	release := func() {
		defer released() // even if a tracer panics
		c.release()
	}
	if c.pgx == nil {
		return &transaction{conn: c, release: release}, nil
	}
	t := &onpgx.Transaction{Driver: onpgx.Driver{Conn: c.pgx}, State: perpool.Get(&states, p.DB), Release: release}
	t.Wrapper = &txDriver{Driver: &t.Driver, pool: p, sender: c, querier: c.held}
	return t, nil
}
