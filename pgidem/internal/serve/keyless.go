package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/route"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// ErrAnswered is for a transport that can no longer hold back the handler's answer.
var ErrAnswered = errors.New("the answer has begun")

// onDemand is the transaction of a request with no key, which begins when the handler asks for it.
type onDemand struct {
	route.Pending
	// prepare is the transport's, and open begins the transaction.
	prepare func() error
	open    func() (*attempt.Attempt, error)

	mu       sync.Mutex
	returned bool
}

// begin begins the transaction, unless that has been done. Any failure fails the request, except
// that a handler which can do without the transaction is only told that it is too late.
func (d *onDemand) begin(needed bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.Attempt() != nil || d.Err() != nil:
		return d.Err()
	case d.returned:
		return fault.ErrTxClosed
	}
	late := d.TooLate()
	if late != nil && !needed {
		return tooLate(late)
	}
	err := d.prepare() // even if it is too late, so that the client hears of the failure
	answered := errors.Is(err, ErrAnswered)
	switch {
	case answered && !needed:
		return tooLate(err)
	case answered, late != nil:
		return d.Fail(tooLate(cmp.Or(late, err)))
	case err != nil:
		return d.Fail(err)
	}
	a, err := d.open()
	if err != nil {
		return d.Fail(err)
	}
	d.Begin(a)
	return nil
}

func tooLate(reason error) error {
	return fmt.Errorf("pgidem: the request has no key, and it is too late to begin its transaction: %w; "+
		"call Tx, SetFate, Step or Call before that, or set Config.KeylessTx", reason)
}

// end refuses any later begin, and returns the transaction or nil.
func (d *onDemand) end() *attempt.Attempt {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.returned = true
	return d.Attempt()
}

// HandleKeyless runs a request that has no key, with no transaction until the handler asks for
// one. prepare is called then, before a connection is taken, and must hold the answer back from
// there on. passed is true if the handler never asked, so that its answer stands as it is.
func HandleKeyless[T any](ctx context.Context, s *Server, prepare func() error,
	handler func(context.Context, *Request) (T, error), settings protocol.Settings,
) (value T, passed bool, err error) {
	settings.Served, settings.Grace = true, 0 // the handler has its context already
	var session session.Session
	demand := &onDemand{Pending: route.Pending{Pool: s.pool}, prepare: prepare, open: func() (_ *attempt.Attempt, err error) {
		if session, err = sessionOn(ctx, s.pool, s.gate, record.Key{}); err != nil {
			return nil, err
		}
		if err := claim.Begin(ctx, session, &settings); err != nil {
			return nil, err
		}
		started, a := session.Start(ctx)
		a.AllowSteps(claim.KeylessSteps(session, settings))
		return attempt.In(started), nil
	}}
	r := &Request{Route: settings.Route, server: s, demand: demand}

	defer demand.End()
	returned := false
	defer func() {
		if a := demand.end(); a != nil && !returned {
			a.End()
			if !a.Suspended() {
				_ = session.Undo(ctx) // the panic goes on
			}
			a.Settle(fault.ErrRolledBack)
		}
	}()
	value, err = run(r.enter(demand.Enter(ctx), nil), r, handler)
	returned = true

	a := demand.end()
	switch {
	case demand.Err() != nil:
		return value, false, demand.Err()
	case a == nil:
		return value, true, nil
	}
	handled := func(context.Context, *attempt.Attempt) (T, error) { return value, err }
	result, err := claim.One(ctx, begunSession{session, a}, attempt.In, record.Key{}, nil, handled, protocol.Given(settings))
	r.warnIfUnused(ctx)
	return result.Value, false, err
}

// A begunSession is open, and in use by a handler, before claim.One gets it.
type begunSession struct {
	session.Session
	attempt *attempt.Attempt
}

func (begunSession) Open(context.Context, *protocol.Settings, []db.Statement) error { return nil }

func (s begunSession) Start(ctx context.Context) (context.Context, session.Attempt) {
	return attempt.With(ctx, s.attempt), s.attempt
}
