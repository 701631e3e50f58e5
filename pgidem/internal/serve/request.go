package serve

import (
	"context"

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

	loan *lend.Loan
	// pool is nil for a test's transaction.
	pool  Pool
	outer *Request
}

type requestKey struct{}

func (r *Request) enter(ctx context.Context, loan *lend.Loan) context.Context {
	r.loan, r.outer = loan, In(ctx)
	return context.WithValue(ctx, requestKey{}, r)
}

func (r *Request) isTest() bool { return r.pool == nil }

// In returns the request that ctx belongs to, or nil.
func In(ctx context.Context) *Request {
	r, _ := ctx.Value(requestKey{}).(*Request)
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
	return context.WithValue(lend.Without(claim.WithProbe(ctx, nil)), requestKey{}, nil)
}

// InTest returns a context in which the caller's transaction, of which session would be a
// savepoint, is that of every call, request and DB on its pool, until ctx ends.
func InTest(ctx context.Context, session claim.Session) context.Context {
	ctx, loan := session.Lend(claim.WithProbe(ctx, nil))
	context.AfterFunc(ctx, loan.End)
	return new(Request).enter(ctx, lend.In(ctx))
}
