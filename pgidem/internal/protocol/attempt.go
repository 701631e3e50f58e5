package protocol

import (
	"context"
	"database/sql"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// A Database is a pool of either driver. One field is set.
type Database struct {
	Pool *pgxpool.Pool
	SQL  *sql.DB
}

// An Attempt is one run of fn, and fn's context. It lends fn the transaction, and keeps
// track of what fn does with it.
type Attempt struct {
	context.Context
	outer *Attempt
	// Key is empty in a request that has none, and in a batch.
	Key Key
	// served is true if a Server runs the attempt.
	served bool
	// db is empty if the transaction is the caller's and does not tell.
	db Database

	// One of these is the transaction.
	tx    pgx.Tx
	sqlTx *sql.Tx

	guard guard
	// closed is atomic because goroutines that fn leaves behind may read it.
	closed           atomic.Bool
	rolledBack       bool
	lentLargeObjects bool
	// failure is the error of the last statement that failed.
	failure error
}

type attemptKey struct{}

// Value implements context.Context.
func (a *Attempt) Value(key any) any {
	if key == (attemptKey{}) {
		return a
	}
	return a.Context.Value(key)
}

func attemptIn(ctx context.Context) *Attempt {
	a, _ := ctx.Value(attemptKey{}).(*Attempt)
	return a
}

// Served returns the attempt of the request that ctx belongs to, or nil. Calls that
// the handler makes on the way are passed over.
func Served(ctx context.Context) *Attempt {
	a := attemptIn(ctx)
	for a != nil && !a.served {
		a = a.outer
	}
	return a
}

func (a *Attempt) attempt() *Attempt { return a }

// lend runs work with a as its context.
func lend[T any](ctx context.Context, a *Attempt, work func(*Attempt) (T, error)) (T, error) {
	a.Context, a.outer = ctx, attemptIn(ctx)
	a.guard = guard{attempt: a, inner: a.tx}
	defer a.closed.Store(true)
	return work(a)
}

// Tx returns the guarded transaction, or nil unless a is an attempt on pgx.
func (a *Attempt) Tx() pgx.Tx {
	if a == nil || a.tx == nil {
		return nil
	}
	return &a.guard
}

// OnPgx makes the work of a call out of a user's fn.
func OnPgx[T any](fn func(context.Context, pgx.Tx) (T, error)) func(*Attempt) (T, error) {
	if fn == nil {
		return nil
	}
	return func(a *Attempt) (T, error) { return fn(a, a.Tx()) }
}

// OnSQL is OnPgx for database/sql.
func OnSQL[T any](fn func(context.Context, *sql.Tx) (T, error)) func(*Attempt) (T, error) {
	if fn == nil {
		return nil
	}
	return func(a *Attempt) (T, error) { return fn(a, a.sqlTx) }
}
