package protocol

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/jackc/pgx/v5"
)

// A Joiner finds the attempt whose transaction a DB is to use.
type Joiner struct {
	Database
	warn sync.Once
}

// attempt returns the innermost attempt of ctx on j's database, or nil to use the pool.
func (j *Joiner) attempt(ctx context.Context) *Attempt {
	innermost := attemptIn(ctx)
	a := innermost.on(j.Database)
	if a == nil && innermost.find(func(a *Attempt) bool { return a.tx != nil || a.sqlTx != nil }) != nil {
		j.warn.Do(func() {
			slog.WarnContext(ctx, "pgidem: DB is used inside an attempt on another database, role or driver, so it uses its own pool "+
				"and a retry repeats its writes; give both the same pool, or pass the context through pgidem.Detach if that is meant")
		})
	}
	return a
}

// Tx returns the transaction to use under ctx, or nil for the pool.
func (j *Joiner) Tx(ctx context.Context) pgx.Tx {
	if a := j.attempt(ctx); a != nil {
		return &a.joined
	}
	return nil
}

// BeginTx is the pool's BeginTx, but nests inside an attempt.
func (j *Joiner) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	a := j.attempt(ctx)
	switch {
	case a == nil:
		return j.Pool.BeginTx(ctx, options)
	case options.BeginQuery != "" || options.CommitQuery != "" || options.DeferrableMode == pgx.Deferrable:
		return nil, errors.New("pgidem: BeginTx nests inside an attempt, where it cannot be DEFERRABLE or have a BeginQuery or CommitQuery")
	}
	n, err := a.begin(ctx, options.IsoLevel, options.AccessMode == pgx.ReadOnly)
	if err != nil {
		return nil, err
	}
	return &guard{user{a, true, n}, a.tx, false}, nil
}

// on returns the innermost attempt, from a outwards, whose transaction is on d.
func (a *Attempt) on(d Database) *Attempt {
	return a.find(func(a *Attempt) bool { return a.isOn(d) })
}

func (a *Attempt) isOn(d Database) bool {
	switch {
	case a.sqlTx != nil:
		return a.db == d || poolOf(a.sqlTx) == d
	case a.conn == nil || d.Pool == nil:
		return false
	case a.db == d || a.samePool.Load() == d.Pool:
		return true
	}
	// A pgx.Tx does not know its pool, so this goes by where and as whom both connect.
	same := target(a.conn.Config()) == target(d.Pool.Config().ConnConfig)
	if same {
		a.samePool.Store(d.Pool)
	}
	return same
}

type connectionTarget struct {
	host                                  string
	port                                  uint16
	database, user, role, schemas, others string
}

func target(c *pgx.ConnConfig) connectionTarget {
	params := c.RuntimeParams
	return connectionTarget{c.Host, c.Port, c.Database, c.User, params["role"], params["search_path"], params["options"]}
}
