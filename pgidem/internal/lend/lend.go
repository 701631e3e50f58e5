// Package lend shares one connection among everything that fn does, so that it can stand in
// for a pool. It gives out turns, has open rows give way, nests fn's transactions, and says
// in the end whether the work can be kept.
package lend

import (
	"context"
	"sync"
)

// A Conn is the open transaction that a Loan lends. Each driver has one.
type Conn interface {
	// Command sends SQL of the library's own that has no answer, and Ask SQL that selects one text.
	Command(ctx context.Context, sql string) error
	Ask(ctx context.Context, sql string, args ...any) (string, error)
	// Transient returns what to report if a retry may get past err, or else nil.
	Transient(err error) error
	// Lost reports whether the connection is known to be gone.
	Lost() bool
	// Health says why the transaction cannot go on. failure is the last error that fn met.
	Health(ctx context.Context, failure error, resultsOpen bool) error
	// Revoke is called when fn has returned or panicked, and has no call under way.
	Revoke(returned bool)
}

// A Loan is one run of fn on a Conn. It implements claim.Loan.
type Loan struct {
	Conn Conn
	host Host
	// outer is the loan whose fn made this call, if any. depth is higher than that of any
	// loan around this one.
	outer   *Loan
	depth   int
	outcome *Outcome
	// top is the outcome of the whole transaction, or nil if the library does not see its commit.
	top *Outcome
	// inTest is true of a test's transaction.
	inTest bool

	mu sync.Mutex
	turns
	history

	// The rest belongs to whoever has the turn.

	// streaming are the results that are using the connection, if any. openResults counts
	// all that fn has yet to close, and held is the size of what they have in memory.
	streaming         *Results
	openResults, held int
	// savepoints are those that the library knows of, outermost first. textSavepoints is true
	// if the transaction that fn is given may have others.
	savepoints     []*Savepoint
	textSavepoints bool
	// marks are the writes that lie in another handle's savepoint, oldest first.
	marks []mark
	// canCount is the answer to db.CanCountWriters, once that has been asked.
	canCount string
}

// A Handle is one way in which fn reaches the connection. On a pool, each would have a
// transaction of its own.
type Handle struct {
	loan *Loan
	// viaDB is false for the transaction that fn is given.
	viaDB bool
	// begun is set if the handle is a transaction begun on a DB.
	begun *Savepoint
}

// TxHandle is the handle of the transaction that fn is given.
func (l *Loan) TxHandle() Handle { return Handle{loan: l} }

// DBHandle is the handle of a stand-in for the pool.
func (l *Loan) DBHandle() Handle { return Handle{loan: l, viaDB: true} }

// Start lends conn to whatever runs under the context that it returns.
func Start(ctx context.Context, conn Conn, host Host) (context.Context, *Loan) {
	l := &Loan{Conn: conn, host: host, outer: In(ctx), outcome: NewOutcome()}
	if host.ahead {
		l.unreleased = releaseAheadSQL
	}
	for _, around := range [...]*Loan{l.outer, host.handle.loan} {
		if around != nil {
			l.depth = max(l.depth, around.depth+1)
		}
	}
	switch around := host.handle.loan; {
	case host.own, around != nil && around.inTest && host.handle.begun == nil:
		l.top = l.outcome
	case around != nil:
		l.top = host.handle.top()
	default:
		l.top = host.outcome.outermost()
	}
	return With(ctx, l), l
}

// Root returns the outermost loan on l's connection.
func (l *Loan) Root() *Loan {
	for l.host.handle.loan != nil {
		l = l.host.handle.loan
	}
	return l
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
	if key == (pendingKey{}) && c.loan == nil {
		return (*Pending)(nil)
	}
	return c.Context.Value(key)
}

// String keeps a request's values out of a log that prints its context.
func (lentContext) String() string { return "pgidem.attempt" }

// With returns ctx with l in place of its loans. If l is nil, that detaches it.
func With(ctx context.Context, l *Loan) context.Context { return lentContext{ctx, l} }

// ContextKey is pgidem.ContextKey.
const ContextKey = "pgidem.context"

// Value is ctx.Value, but also looks in the context that a framework keeps under ContextKey.
func Value[Key comparable](ctx context.Context, key Key) any {
	if value := ctx.Value(key); value != nil {
		return value
	}
	if kept, ok := ctx.Value(ContextKey).(context.Context); ok {
		return kept.Value(key)
	}
	return nil
}

// In returns the innermost loan of ctx, or nil.
func In(ctx context.Context) *Loan {
	l, _ := Value(ctx, loanKey{}).(*Loan)
	return l
}

// Decided reports whether ctx has a loan, or has been detached.
func Decided(ctx context.Context) bool { return Value(ctx, loanKey{}) != nil }

// Find returns the innermost loan of ctx that matches, or nil.
func Find(ctx context.Context, matches func(*Loan) bool) *Loan {
	l := In(ctx)
	for l != nil && !matches(l) {
		l = l.outer
	}
	return l
}
