package lend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// A hook runs after the commit, unless something that was open when it was given is rolled
// back. The library knows what becomes of its loans and savepoints. Where there may be other
// savepoints, Postgres counts the hooks in a setting, and a rollback takes back their share.
type hook struct {
	run        func()
	loans      []*Loan
	savepoints []*Savepoint
	dropped    bool
}

// hooks are those of one transaction.
type hooks struct {
	// hidden is true if it may have savepoints that the library does not know of.
	hidden atomic.Bool

	mu    sync.Mutex
	given []*hook
	// counted are those that Postgres had in its last count, which began at base.
	counted []*hook
	base    int
}

// An Ask is Conn.Ask.
type Ask func(ctx context.Context, sql string, args ...any) (string, error)

var errNoCommit = errors.New("pgidem: AfterCommit cannot see the commit of the transaction that Do was given; " +
	"begin it on a DB from NewDB, or use Run")

// AfterCommit has run called after the commit of ctx's attempt. If there is none, or its
// commit is past, that is now. run must not panic.
func AfterCommit(ctx context.Context, run func()) error {
	for l := In(ctx); l != nil && !l.inTest; l = cmp.Or(l.host.handle.loan, l.outer) {
		if l.top == nil {
			return errNoCommit
		}
		if err := l.addHook(ctx, &hook{run: run}); !errors.Is(err, errClosed) {
			return err
		}
		if err := l.awaitKept(ctx); err != nil {
			return fmt.Errorf("pgidem: AfterCommit drops its function: %w", err)
		}
	}
	run()
	return nil
}

func (l *Loan) addHook(ctx context.Context, k *hook) error {
	for in := l; in != nil; in = in.host.handle.loan {
		if k.loans = append(k.loans, in); in != l {
			in.mu.Lock()
			k.savepoints = append(k.savepoints, in.savepoints...)
			in.mu.Unlock()
		}
	}
	top := &l.top.hooks
	l.mu.Lock()
	plain := !l.closed && len(l.savepoints) == 0 && !top.hidden.Load()
	if plain {
		top.add(k)
	}
	l.mu.Unlock()
	if plain {
		return nil
	}
	// Like a statement, it waits for another goroutine's transaction rather than share its fate.
	return l.DBHandle().Turn(ctx, func() error {
		if k.savepoints = append(k.savepoints, l.savepoints...); top.hidden.Load() {
			// An error from Postgres means that a rollback is due. Any other is of a lost connection,
			// or of rows that are open on the driver's own transaction.
			k.dropped = fault.SQLState(top.count(ctx, l.Conn.Ask, k)) != ""
		}
		top.add(k)
		return nil
	})
}

func (h *hooks) add(k *hook) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.given = append(h.given, k)
}

// count drops the hooks that are no longer in Postgres's count, and adds k to it unless that is nil.
func (h *hooks) count(ctx context.Context, ask Ask, k *hook) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if k == nil && len(h.counted) == 0 {
		return nil
	}
	more := 0
	if k != nil {
		more = 1
	}
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	answer, err := ask(ctx, db.CountHooks, more)
	if err != nil {
		return err
	}
	n, err := strconv.Atoi(answer)
	if err != nil {
		return err
	}
	if len(h.counted) == 0 {
		h.base = n - more
	}
	left := max(0, min(n-more-h.base, len(h.counted)))
	for _, gone := range h.counted[left:] {
		gone.dropped = true
	}
	if h.counted = h.counted[:left]; k != nil {
		h.counted = append(h.counted, k)
	}
	return nil
}

// Hide says that o's transaction may have a savepoint that no loan knows of. o may be nil.
func (o *Outcome) Hide() {
	if o != nil {
		o.outermost().hooks.hidden.Store(true)
	}
}

// Watch is Hide if query may make a savepoint.
func (o *Outcome) Watch(query string) {
	if MayMakeSavepoint(query) {
		o.Hide()
	}
}

// BeforeCommit is to be called last before o's transaction commits. If it fails, that must not.
func (o *Outcome) BeforeCommit(ctx context.Context, ask Ask) error {
	return o.hooks.count(ctx, ask, nil)
}

// TakeHooks returns, once, the function that runs o's hooks, or nil if none is due. Call it when o
// is settled, and the function when the connection is free.
func (o *Outcome) TakeHooks() func() {
	if o == nil {
		return nil
	}
	o.hooks.mu.Lock()
	defer o.hooks.mu.Unlock()
	due := slices.DeleteFunc(o.hooks.given, func(k *hook) bool {
		return k.dropped || !o.kept.Load() || slices.ContainsFunc(k.loans, func(l *Loan) bool { return l.outcome.undone() }) ||
			slices.ContainsFunc(k.savepoints, func(sp *Savepoint) bool { return sp.outcome.undone() })
	})
	if o.hooks.given, o.hooks.counted = nil, nil; len(due) == 0 {
		return nil
	}
	return func() {
		for _, k := range slices.Backward(due) {
			defer k.run() // so that runtime.Goexit skips none
		}
	}
}

// RunHooks runs what TakeHooks returns.
func (o *Outcome) RunHooks() {
	if run := o.TakeHooks(); run != nil {
		run()
	}
}

func (o *Outcome) undone() bool {
	return o != nil && (o.done == nil || isDone(o.done)) && !o.kept.Load()
}

func (o *Outcome) outermost() *Outcome {
	for o != nil && o.within != nil {
		o = o.within
	}
	return o
}

// top returns the outcome of the commit that makes h's work last, or nil if the library does not see that.
func (h Handle) top() *Outcome {
	if h.loan.inTest && h.begun != nil {
		return h.begun.outcome
	}
	return h.loan.top
}

// StandForDatabase marks a new loan as that of a test's transaction. What is kept in it counts as committed.
func (l *Loan) StandForDatabase() { l.inTest, l.top = true, nil }
