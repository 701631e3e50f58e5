package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// ErrAnswered is for a transport that can no longer hold back the handler's answer.
var ErrAnswered = errors.New("the answer has begun")

// onDemand is the transaction of a request with no key, which begins when the handler asks for it.
type onDemand struct {
	lend.Pending
	// prepare is the transport's, and open begins the transaction.
	prepare func() error
	open    func() (*lend.Loan, error)

	mu       sync.Mutex
	returned bool
}

// begin begins the transaction, unless that has been done. Any failure fails the request, except
// that a handler which can do without the transaction is only told that it is too late.
func (d *onDemand) begin(needed bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.Loan() != nil || d.Err() != nil:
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
	loan, err := d.open()
	if err != nil {
		return d.Fail(err)
	}
	d.Begin(loan)
	return nil
}

func tooLate(reason error) error {
	return fmt.Errorf("pgidem: the request has no key, and it is too late to begin its transaction: %w; "+
		"call Tx or SetFate before that, or set Config.KeylessTx", reason)
}

// end refuses any later begin, and returns the transaction or nil.
func (d *onDemand) end() *lend.Loan {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.returned = true
	return d.Loan()
}

// HandleKeyless runs a request that has no key, with no transaction until the handler asks for
// one. prepare is called then, before a connection is taken, and must hold the answer back from
// there on. passed is true if the handler never asked, so that its answer stands as it is.
func HandleKeyless[T any](ctx context.Context, s *Server, prepare func() error,
	handler func(context.Context, *Request) (T, error), settings claim.Settings,
) (value T, passed bool, err error) {
	settings.Served, settings.Grace = true, 0 // the handler has its context already
	var session claim.Session
	demand := &onDemand{Pending: lend.Pending{Pool: s.pool}, prepare: prepare, open: func() (*lend.Loan, error) {
		session = s.session(ctx, s.gate)
		if err := claim.Begin(ctx, session, &settings); err != nil {
			return nil, err
		}
		lent, _ := session.Lend(ctx)
		return lend.In(lent), nil
	}}
	r := &Request{Route: settings.Route, server: s, demand: demand}

	returned := false
	defer func() {
		if loan := demand.end(); loan != nil && !returned {
			loan.End(false)
			_ = session.Undo(ctx) // the panic goes on
			loan.Settle(false)
		}
	}()
	value, err = run(r.enter(demand.Enter(ctx), nil), r, handler)
	returned = true

	loan := demand.end()
	switch {
	case demand.Err() != nil:
		return value, false, demand.Err()
	case loan == nil:
		return value, true, nil
	}
	handled := func(context.Context, *lend.Loan) (T, error) { return value, err }
	result, err := claim.One(ctx, begunSession{session, loan}, lend.In, record.Key{}, nil, handled, given(settings))
	r.warnIfUnused(ctx)
	return result.Value, false, err
}

// A begunSession is open, and lent to a handler, before claim.One gets it.
type begunSession struct {
	claim.Session
	loan *lend.Loan
}

func (begunSession) Open(context.Context, *claim.Settings, []claim.Statement) error { return nil }

func (s begunSession) Lend(ctx context.Context) (context.Context, claim.Loan) {
	return lend.With(ctx, s.loan), s.loan
}
