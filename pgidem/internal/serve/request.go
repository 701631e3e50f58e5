package serve

import (
	"context"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/probe"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/route"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Request is what a handler's context says of its request. A test's transaction passes for one.
type Request struct {
	// Key is empty in a request that has none.
	Key record.Key
	// Route names the request in the log. A transport may refine it.
	Route string
	// Path tells apart the routes of a router that names none.
	Path string
	// CannotStoreFailures is set by a transport whose handler may not choose RollBackAndStore.
	CannotStoreFailures bool

	// ctx is the handler's.
	ctx context.Context
	// attempt is nil if the request has no key, and its transaction begins on demand.
	attempt *attempt.Attempt
	demand  *onDemand
	// server is nil for a test's transaction.
	server *Server
	outer  *Request
	choice choice
	// refused is true if the handler has turned the request down, and its writes are to be kept.
	refused bool
	tookTx  atomic.Bool
	// failure, if set, takes the place of what the handler returns.
	failure error
}

type requestKey struct{}

func (r *Request) enter(ctx context.Context, a *attempt.Attempt) context.Context {
	r.ctx, r.attempt, r.outer = ctx, a, In(ctx)
	return context.WithValue(ctx, requestKey{}, r)
}

// Lasting returns a context with the values of ctx, which ends only when that of r's handler does.
func (r *Request) Lasting(ctx context.Context) context.Context {
	return finish.WithValuesOf(r.ctx, ctx)
}

// CloseNotify is that of an http.ResponseWriter, but follows the context of r's handler.
func (r *Request) CloseNotify() <-chan bool {
	closed := make(chan bool, 1)
	context.AfterFunc(r.ctx, func() { closed <- true })
	return closed
}

// Afterwards has run called when r has ended.
func (r *Request) Afterwards(run func()) {
	_ = route.AfterAttempt(r.ctx, func(error) { run() }) // which calls it after an error too
}

// Warn logs message once for r's route.
func (r *Request) Warn(ctx context.Context, message string, args ...any) {
	r.server.warnings.Log(ctx, r.Route, r.Path, message, args...)
}

func (r *Request) isTest() bool { return r.server == nil }

// In returns the request that ctx belongs to, or nil.
func In(ctx context.Context) *Request {
	r, _ := session.Value(ctx, requestKey{}).(*Request)
	return r
}

// Attempt returns the request's transaction, or nil if it has none yet. r may be nil.
func (r *Request) Attempt() *attempt.Attempt {
	switch {
	case r == nil:
		return nil
	case r.demand != nil:
		return r.demand.Attempt()
	}
	return r.attempt
}

// Passes reports whether the request has no key, and its handler has not asked for a transaction.
func (r *Request) Passes() bool {
	return r.demand != nil && r.Attempt() == nil && r.demand.Err() == nil
}

// Fail is for an adapter that runs as the handler. It has the request rolled back, and answered with a server's error.
func (r *Request) Fail(err error) { r.failure = err }

// Begin begins the request's transaction, unless it has one. An error fails the request.
func (r *Request) Begin() error {
	if r.demand == nil {
		return nil
	}
	return r.demand.begin(true)
}

// TakeTx returns the transaction for a handler that asks for it, or nil unless its request is on a P.
func TakeTx[P Pool](ctx context.Context) (*attempt.Attempt, error) {
	r := In(ctx)
	if r == nil || r.isTest() {
		return r.Attempt(), nil
	}
	if _, ok := r.server.pool.(P); !ok {
		return nil, nil
	}
	if stepIn(ctx) == inCall {
		return nil, errTxInCall
	}
	if a := r.Attempt(); a == nil || !a.Steps.Running() {
		r.tookTx.Store(true)
	}
	err := r.Begin()
	return r.Attempt(), err
}

// Detach returns ctx without anything that the library has put there.
func Detach(ctx context.Context) context.Context {
	ctx = context.WithValue(route.Detach(probe.With(ctx, nil)), stepKey{}, inNeither)
	return context.WithValue(ctx, requestKey{}, (*Request)(nil))
}

// outside returns a context in which a DB is the pool, or the test's transaction that stands for that.
func outside(ctx context.Context) context.Context {
	return attempt.With(route.Detach(ctx), attempt.Find(ctx, (*attempt.Attempt).IsTest))
}

// InTest returns a context in which conn, which is the caller's transaction, is that of every
// call, request and DB on its pool, until ctx ends.
func InTest(ctx context.Context, conn *attempt.Conn) context.Context {
	ctx = conn.StartTest(probe.With(ctx, nil))
	return new(Request).enter(ctx, attempt.In(ctx))
}
