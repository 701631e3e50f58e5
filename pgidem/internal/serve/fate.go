package serve

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/session"
	"github.com/pgidem/idempotency/pgidem/internal/step"
)

// choice is what a handler has said of its request's fate.
type choice struct {
	mu           sync.Mutex
	fate         session.Fate
	made, closed bool
}

// close is called when the handler has returned.
func (c *choice) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
}

// Chosen returns the fate that the handler has chosen last, if any. r may be nil.
func (r *Request) Chosen() (fate session.Fate, ok bool) {
	if r == nil {
		return 0, false
	}
	r.choice.mu.Lock()
	defer r.choice.mu.Unlock()
	return r.choice.fate, r.choice.made
}

// SetFate records the choice of the handler that ctx belongs to.
func SetFate(ctx context.Context, fate session.Fate) error {
	r := In(ctx)
	if r == nil || r.isTest() {
		return errors.New("no middleware or interceptor has a transaction around this request, so its writes stay as they are")
	}
	r.choice.mu.Lock()
	defer r.choice.mu.Unlock()
	switch {
	case r.choice.closed:
		return errors.New("the handler has returned")
	case fate == session.RollBackAndStore && r.CannotStoreFailures:
		return errors.New("an interceptor cannot store a reply whose work is rolled back")
	}
	if r.demand != nil {
		// With no transaction the writes stay, which is all that these two fates ask of a request with no key.
		keeps := fate == session.Commit || fate == session.CommitAndForget
		if err := r.demand.begin(false); err != nil && (!keeps || !r.Passes()) {
			return err
		}
	}
	r.choice.fate, r.choice.made = fate, true
	return nil
}

// FateOfRefusal is the default fate of a request that its handler has turned down. A handler
// on DB was written for a pool, where its writes stay. A handler on Tx counts on a rollback.
// r is nil with a Helper, whose handler always has the transaction.
func (r *Request) FateOfRefusal(ctx context.Context, isRateLimit bool) session.Fate {
	switch {
	case r == nil || !r.Attempt().Used() && !r.Attempt().Steps.HasAfterCommit(): // so there is nothing to keep
		return session.RollBack
	case isRateLimit && r.Attempt().Steps.HasStored(): // to keep its writes would be to replay it, where it asks for a retry
		return session.RollBack
	case !r.tookTx.Load():
		return session.CommitAndForget
	case r.Attempt().WroteThroughDB():
		r.Warn(ctx, "pgidem: a handler has taken Tx, so what it wrote through DB is rolled back "+
			"with its refusal; if that must stay, as the count of failed logins must, set Config.Fate to KeepRefusals, or call SetFate with CommitAndForget")
	}
	return session.RollBack
}

// KeepRefusal is the function of that name, with one warning for the route.
func (r *Request) KeepRefusal(ctx context.Context) (session.Fate, error) {
	r.refused = true
	return KeepRefusal(ctx, r.Attempt(), r.Warn)
}

// KeepRefusal returns the fate of a refusal whose writes are to be kept. If they cannot be, the
// refusal is still the right answer, unless a retry would keep them.
func KeepRefusal(ctx context.Context, of session.Attempt, warn func(context.Context, string, ...any)) (session.Fate, error) {
	ctx, cancel := finish.CleanupContext(ctx) // the attempt may have outlived the request
	defer cancel()
	a := of.(*attempt.Attempt)
	loss := a.Check(ctx)
	if loss == nil {
		loss = a.CheckRetry(ctx)
	}
	onlyStatementFailed := errors.Is(loss, fault.ErrAborted) && a.Uses() == 1
	switch {
	case loss == nil && a.Steps.HasStored():
		return refusalAfterStep(ctx, a)
	case loss == nil:
		return session.CommitAndForget, nil
	case fault.SQLState(loss) == fault.LockTimedOut: // which may be what is refused, as after NOWAIT
	case fault.Transient(loss):
		return session.RollBack, loss
	case onlyStatementFailed, errors.Is(loss, fault.ErrCalledRollback): // so no write is lost
		return session.RollBack, nil
	case a.Errors().Failure != nil: // so on a pool the handler would have kept its writes, or might not have refused
		return session.RollBack, loss
	}
	warn(ctx, "pgidem: the transaction of a refusal cannot commit, so any writes are rolled back; "+
		"put a statement that may fail in a transaction of its own, or use ON CONFLICT", "error", loss)
	return session.RollBack, nil
}

// refusalAfterStep stores a refusal that has written, or has called AfterCommit. Either most likely
// undoes a step, and would do so again at each retry.
func refusalAfterStep(ctx context.Context, a *attempt.Attempt) (session.Fate, error) {
	switch err := a.FindLastWrite(ctx); {
	case err == nil && !a.Steps.HasAfterCommit():
		return session.CommitAndForget, nil
	case err != nil && !errors.Is(err, step.ErrWrote):
		return session.RollBack, err
	}
	if behind := a.Steps.CheckCaughtUp(); behind != nil { // so it may undo a step on which a later one rests
		return session.RollBack, fmt.Errorf("pgidem: the writes of a refusal cannot be kept: %w", behind)
	}
	if err := a.Interrupted(); err != nil { // a retry may get past this fault, so the refusal must not be stored
		return session.RollBack, err
	}
	return session.Commit, nil
}
