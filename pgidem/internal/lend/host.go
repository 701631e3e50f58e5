package lend

import (
	"context"
	"sync/atomic"
)

// A Host is what a loan's work lies in. The zero Host is a caller's transaction of which the
// library knows nothing.
type Host struct {
	// own is true of a transaction that the library commits.
	own bool
	// level is its isolation level, if that is known. See ahead.go for the other three.
	level string
	habit uint64
	slot  *atomic.Uint64
	ahead bool
	// handle is set if the transaction is that of another loan.
	handle Handle
	// outcome is set if the caller has yet to commit, and the library will see that.
	outcome *Outcome
	// textSavepoints is set if the driver sees what fn sends through that transaction, and the loan does not.
	textSavepoints *atomic.Bool
}

// Host returns the Host that is o's transaction.
func (o *Outcome) Host() Host { return Host{outcome: o} }

// Host returns the Host that is h's transaction or, unless sp is nil, that savepoint of it.
func (h Handle) Host(sp *Savepoint) Host {
	host := Host{handle: h}
	if sp == nil {
		sp = h.begun
	}
	if sp != nil {
		host.outcome = sp.outcome
	}
	return host
}

// Watched returns host with a flag that the driver sets once its transaction may have been
// given a savepoint; see MayMakeSavepoint.
func (host Host) Watched(textSavepoints *atomic.Bool) Host {
	host.textSavepoints = textSavepoints
	return host
}

// Enter tells the enclosing loan, if there is one, that a session is about to make its
// savepoint. The session calls leave once it has released that, or rolled back to it.
func (host Host) Enter(ctx context.Context) (leave func(kept bool), err error) {
	h := host.handle
	if h.loan == nil {
		return func(bool) {}, nil
	}
	sp, err := h.savepoint(ctx, nil, true, func() error { return nil })
	return func(kept bool) {
		ctx, cancel := cleanupContext(ctx)
		defer cancel()
		_ = h.Turn(ctx, func() error { // a loan that refuses this cannot commit
			if sp.ended || h.loan.pop(sp) != nil {
				return nil
			}
			if h.loan.settle(sp, kept); kept && sp.beside {
				h.loan.mark(ctx, h) // it has stored a result
			}
			return nil
		})
	}, err
}
