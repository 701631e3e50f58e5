package protocol

import (
	"context"
	"database/sql"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// An Attempt is one run of fn, and fn's context. It lends fn the transaction, and keeps
// track of what fn does with it.
type Attempt struct {
	context.Context
	outer *Attempt
	// Key is empty in a request that has none, and in a batch.
	Key Key
	// Route names a served request in the log. A transport may refine it.
	Route string

	// db is empty if the transaction is the caller's.
	db   Database
	gate *gate
	// served is true if a Server runs the attempt, and committed once its work is kept.
	served, committed bool
	// test is true of a test's own transaction, and standsIn of a savepoint that takes
	// the place of a transaction.
	test, standsIn bool
	// probe is called by the attempts directly inside this one; see WithProbe.
	probe func(*Attempt) error

	// The transaction is tx, on conn, or sqlTx. A mere marker has neither.
	tx    pgx.Tx
	conn  *pgx.Conn
	sqlTx *sql.Tx
	// samePool is the pool that was last found to reach conn's database.
	samePool atomic.Pointer[pgxpool.Pool]

	// These are the ways to the transaction: for fn, and for a DB.
	guard, joined guard
	sqlGuard      *sqlGuard

	turns
	conduct
}

type attemptKey struct{}

// Value implements context.Context.
func (a *Attempt) Value(key any) any {
	if key == (attemptKey{}) {
		return a
	}
	return a.Context.Value(key)
}

// String keeps the key and the connection out of a log that prints a context.
func (*Attempt) String() string { return "pgidem.attempt" }

func (a *Attempt) attempt() *Attempt { return a }

func attemptIn(ctx context.Context) *Attempt {
	a, _ := ctx.Value(attemptKey{}).(*Attempt)
	return a
}

// find returns the innermost attempt, from a outwards, that matches.
func (a *Attempt) find(matches func(*Attempt) bool) *Attempt {
	for a != nil && !matches(a) {
		a = a.outer
	}
	return a
}

// Served returns the attempt of the request that ctx belongs to, or else the transaction
// of the test, or nil. Calls that the handler makes on the way are passed over.
func Served(ctx context.Context) *Attempt {
	return attemptIn(ctx).find(func(a *Attempt) bool { return a.served || a.test })
}

// Detach returns ctx without its attempts.
func Detach(ctx context.Context) context.Context { return &Attempt{Context: ctx} }

// start makes a the context of work that is about to run under ctx.
func (a *Attempt) start(ctx context.Context) {
	a.Context, a.outer = ctx, attemptIn(ctx)
	if a.tx != nil {
		a.conn = a.tx.Conn()
		a.guard = guard{user{attempt: a}, a.tx, false}
		a.joined = guard{user{attempt: a, viaDB: true}, a.tx, false}
	}
}

// lend runs work with a as its context. Afterwards nothing of work's reaches the transaction.
func lend[T any](ctx context.Context, a *Attempt, work func(*Attempt) (T, error)) (T, error) {
	a.start(ctx)
	defer a.end()
	return work(a)
}

// nested returns a savepoint in a's transaction, in place of a transaction on d.
func (a *Attempt) nested(d Database) Session {
	if a.tx != nil {
		return &savepoint{Attempt{tx: a.Tx(), db: d, standsIn: true}}
	}
	return &sqlSavepoint{Attempt{sqlTx: a.SQLTx(), db: d, standsIn: true}}
}

// Tx returns the guarded transaction, or nil unless a is an attempt on pgx.
func (a *Attempt) Tx() pgx.Tx {
	if a == nil || a.tx == nil {
		return nil
	}
	return &a.guard
}

// RawSQLTx returns the transaction with no guard, so it counts as used.
func (a *Attempt) RawSQLTx() *sql.Tx {
	a.markUsed()
	return a.sqlTx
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
	return func(a *Attempt) (T, error) { return fn(a, a.RawSQLTx()) }
}
