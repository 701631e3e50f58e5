package serve

import (
	"context"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// A Request is what a handler's context says of its request. A test's transaction passes for one.
type Request struct {
	// Key is empty in a request that has none.
	Key record.Key
	// Route names the request in the log. A transport may refine it.
	Route string
	// Path tells apart the routes of a router that names none.
	Path string

	loan *lend.Loan
	// server is nil for a test's transaction.
	server *Server
	outer  *Request
	choice choice
	// refused is true if the handler has turned the request down, and its writes are to be kept.
	refused bool
	// innerUsedDB is true if a request that lies in this one has used a DB.
	innerUsedDB atomic.Bool
}

type requestKey struct{}

func (r *Request) enter(ctx context.Context, loan *lend.Loan) context.Context {
	r.loan, r.outer = loan, In(ctx)
	return context.WithValue(ctx, requestKey{}, r)
}

func (r *Request) name() string { return Name(r.Route, r.Path) }

func (r *Request) isTest() bool { return r.server == nil }

// In returns the request that ctx belongs to, or nil.
func In(ctx context.Context) *Request {
	r, _ := lend.Value(ctx, requestKey{}).(*Request)
	return r
}

// Loan returns the request's transaction, or nil if r is.
func (r *Request) Loan() *lend.Loan {
	if r == nil {
		return nil
	}
	return r.loan
}

// Detach returns ctx without anything that the library has put there.
func Detach(ctx context.Context) context.Context {
	return context.WithValue(lend.With(claim.WithProbe(ctx, nil), nil), requestKey{}, (*Request)(nil))
}

// InTest returns a context in which the caller's transaction, of which session would be a
// savepoint, is that of every call, request and DB on its pool, until ctx ends.
func InTest(ctx context.Context, session claim.Session) context.Context {
	ctx, loan := session.Lend(claim.WithProbe(ctx, nil))
	lend.In(ctx).StandForDatabase()
	context.AfterFunc(ctx, func() {
		loan.End(false)
		loan.Settle(false)
	})
	return new(Request).enter(ctx, lend.In(ctx))
}
