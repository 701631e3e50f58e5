package serve

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
)

// choice is what a handler has said of its request's fate.
type choice struct {
	mu sync.Mutex
	// allowed is empty unless the transport asks for the choice, and once the handler has returned.
	allowed []claim.Fate
	fate    claim.Fate
	made    bool
}

// Allow is for a transport that will ask for Chosen. It says which fates the handler may choose.
func (r *Request) Allow(fates ...claim.Fate) {
	r.choice.mu.Lock()
	defer r.choice.mu.Unlock()
	r.choice.allowed = fates
}

// Chosen returns the fate that the handler has chosen last, if any. r may be nil.
func (r *Request) Chosen() (fate claim.Fate, ok bool) {
	if r == nil {
		return 0, false
	}
	r.choice.mu.Lock()
	defer r.choice.mu.Unlock()
	return r.choice.fate, r.choice.made
}

// SetFate records the choice of the handler that ctx belongs to.
func SetFate(ctx context.Context, fate claim.Fate) error {
	r := In(ctx)
	if r == nil || r.isTest() {
		return errors.New("no middleware or interceptor has a transaction around this request, so its writes stay as they are")
	}
	r.choice.mu.Lock()
	defer r.choice.mu.Unlock()
	switch {
	case len(r.choice.allowed) == 0:
		return errors.New("the handler has returned, or its interceptor's module is too old to have SetFate")
	case !slices.Contains(r.choice.allowed, fate):
		return errors.New("an interceptor cannot store a reply whose work is rolled back")
	}
	r.choice.fate, r.choice.made = fate, true
	return nil
}

// Refused is for a transport whose handler has turned the request down, and whose work is
// about to be rolled back for that. On a pool, what it wrote would have stayed.
func (r *Request) Refused(ctx context.Context) {
	if !r.usedDB() {
		return
	}
	// Asking takes a round trip, so a route that has often written nothing is only sampled.
	const sample = 100
	route := r.server.route(r.Route)
	if n := route.refusals.Add(1); !route.undone.due(r.name()) || n > sample && n%sample != 0 {
		return
	}
	if r.loan.HasWritten(ctx) {
		route.undone.Log(ctx, r.server.logger, r.name(), "pgidem: a handler that uses DB has sent a write, which is rolled back with its refusal; "+
			"if it must stay, as the count of failed logins must, set Config.Fate to KeepRefusals, or call SetFate with CommitAndForget")
	}
}

func (r *Request) usedDB() bool { return r.loan.UsedDB() || r.innerUsedDB.Load() }

// KeepRefusal is the function of that name, with one warning for the route.
func (r *Request) KeepRefusal(ctx context.Context) (claim.Fate, error) {
	r.refused = true
	return KeepRefusal(ctx, r.loan, r.name(), r.server.logger, &r.server.route(r.Route).unkept)
}

// KeepRefusal returns the fate of a refusal whose writes are to be kept. If they cannot be, the
// refusal is still the right answer, unless a retry would keep them. A nil logger is slog.Default.
func KeepRefusal(ctx context.Context, loan claim.Loan, route string, logger *slog.Logger, unkept *Warning) (claim.Fate, error) {
	keep, loss, err := loan.KeepRefusal(ctx)
	if keep {
		return claim.CommitAndForget, nil
	}
	if loss != nil {
		unkept.Log(ctx, logger, route, "pgidem: the transaction of a refusal cannot commit, so any writes are rolled back in spite of "+
			"CommitAndForget; put a statement that may fail in a transaction of its own, or use ON CONFLICT", "error", loss)
	}
	return claim.RollBack, err
}
