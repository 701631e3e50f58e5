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
	// server is nil for a test's transaction.
	server *Server
	outer  *Request
}

type requestKey struct{}

func (r *Request) enter(ctx context.Context, loan *lend.Loan) context.Context {
	r.loan, r.outer = loan, In(ctx)
	return context.WithValue(ctx, requestKey{}, r)
}

func (r *Request) isTest() bool { return r.server == nil }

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

// Refused is for a transport whose handler has turned the request down, and whose work is
// about to be rolled back for that. On a pool, what it wrote would have stayed.
func (r *Request) Refused(ctx context.Context) {
	if !r.loan.UsedDB() {
		return
	}
	// Asking takes a round trip, so a route that has often written nothing is only sampled.
	const sample = 100
	route := r.server.route(r.Route)
	if n := route.refusals.Add(1); route.warnedUndone.Load() || n > sample && n%sample != 0 {
		return
	}
	if r.loan.HasWritten(ctx) && !route.warnedUndone.Swap(true) {
		r.server.warn(ctx, "pgidem: a handler that uses DB has sent a write, which is rolled back with its refusal; if it must stay, "+
			"as the count of failed logins must, write it under pgidem.Detach", "route", r.Route)
	}
}

// Detach returns ctx without anything that the library has put there.
func Detach(ctx context.Context) context.Context {
	return context.WithValue(lend.With(claim.WithProbe(ctx, nil), nil), requestKey{}, nil)
}

// InTest returns a context in which the caller's transaction, of which session would be a
// savepoint, is that of every call, request and DB on its pool, until ctx ends.
func InTest(ctx context.Context, session claim.Session) context.Context {
	ctx, loan := session.Lend(claim.WithProbe(ctx, nil))
	context.AfterFunc(ctx, func() {
		loan.End(false)
		loan.Settle(false)
	})
	return new(Request).enter(ctx, lend.In(ctx))
}
