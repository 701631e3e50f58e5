// Package lend shares one connection among everything that fn does: it gives out turns,
// nests fn's transactions, and says in the end whether the work can be kept.
package lend

import (
	"context"
	"log/slog"
	"sync"
)

// A Conn is the open transaction that a Loan lends. Each driver has one.
type Conn interface {
	// Command sends SQL of the library's own that has no answer.
	Command(ctx context.Context, sql string) error
	// Isolation returns the transaction's level.
	Isolation(ctx context.Context) (string, error)
	// Transient returns what to report if a retry may get past err, or else nil.
	Transient(err error) error
	// Lost reports whether the connection is known to be gone.
	Lost() bool
	// Health says why the transaction cannot go on. failure is the last error that fn met.
	Health(ctx context.Context, failure error, resultsOpen bool) error
	// Revoke is called when fn has returned, and has no call under way.
	Revoke()
}

// A Loan is one run of fn on a Conn. It implements claim.Loan.
type Loan struct {
	Conn Conn
	// outer is the loan whose fn made this call, if any.
	outer *Loan

	mu sync.Mutex
	turns
	// nested are the open transactions that fn has begun on a DB, outermost first.
	nested []*nestedTx
	history
}

type loanKey struct{}

type lentContext struct {
	context.Context
	loan *Loan
}

func (c lentContext) Value(key any) any {
	if key == (loanKey{}) {
		return c.loan
	}
	return c.Context.Value(key)
}

// String keeps a request's values out of a log that prints its context.
func (lentContext) String() string { return "pgidem.attempt" }

// Start lends conn to whatever runs under the context that it returns.
func Start(ctx context.Context, conn Conn) (context.Context, *Loan) {
	l := &Loan{Conn: conn, outer: In(ctx)}
	return lentContext{ctx, l}, l
}

// In returns the innermost loan of ctx, or nil.
func In(ctx context.Context) *Loan {
	l, _ := ctx.Value(loanKey{}).(*Loan)
	return l
}

// Without returns ctx without its loans.
func Without(ctx context.Context) context.Context { return lentContext{ctx, nil} }

// A Pool is a driver's pool.
type Pool interface {
	// Owns reports whether the transaction of a loan is on this pool.
	Owns(*Loan) bool
}

// On returns the innermost loan of ctx on pool, or nil.
func On(ctx context.Context, pool Pool) *Loan {
	l := In(ctx)
	for l != nil && !pool.Owns(l) {
		l = l.outer
	}
	return l
}

// A Joiner finds the loan that one DB is to use.
type Joiner struct{ warn sync.Once }

// Join is On, and logs once if ctx has only loans that are not on pool.
func (j *Joiner) Join(ctx context.Context, pool Pool) *Loan {
	l := On(ctx, pool)
	if l == nil && In(ctx) != nil {
		j.warn.Do(func() {
			slog.WarnContext(ctx, "pgidem: DB is used inside an attempt on another database, role or driver, so it uses its own pool "+
				"and a retry repeats its writes; give both the same pool, or pass the context through pgidem.Detach if that is meant")
		})
	}
	return l
}
