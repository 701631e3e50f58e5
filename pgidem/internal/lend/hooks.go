package lend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// A hook runs after the commit, unless something that was open when it was given is rolled
// back. The library knows what becomes of its loans and savepoints. Where there may be other
// savepoints, Postgres lists the hooks in a setting, and a rollback takes back their entries.
type hook struct {
	run        func()
	loans      []*Loan
	savepoints []*Savepoint
	// doubted is true from when it is added to that list until it is found there.
	doubted bool
}

// hooks are those of one transaction.
type hooks struct {
	// hidden is true if it may have savepoints that the library does not know of.
	hidden atomic.Bool

	mu    sync.Mutex
	given []*hook
	// base is the id of given[0]. unread is true if the list has grown since it was read.
	base   int64
	unread bool
}

// bases keeps ids apart where attempts share a setting, as in a test's transaction.
var bases atomic.Int64

// An Ask is Conn.Ask.
type Ask func(ctx context.Context, sql string, args ...any) (string, error)

var errNoCommit = errors.New("pgidem: AfterCommit cannot see the commit of the transaction that Do was given; " +
	"begin it on a DB from NewDB, or use Run")

// AfterCommit has run called after the commit of ctx's attempt. If there is none, or its
// commit is past, that is now. run must not panic.
func AfterCommit(ctx context.Context, run func()) error {
	if p, _ := Value(ctx, pendingKey{}).(*Pending); p != nil && !Decided(ctx) {
		p.afterCommit(run)
		return nil
	}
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
		k.savepoints = append(k.savepoints, l.savepoints...)
		if id := top.add(k); top.hidden.Load() {
			top.list(ctx, l.Conn, k, id)
		}
		return nil
	})
}

func (h *hooks) add(k *hook) (id int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.base == 0 {
		h.base = bases.Add(1 << 24)
	}
	h.given = append(h.given, k)
	return h.base + int64(len(h.given)-1)
}

// list adds k to Postgres's list. The command has no parameters and no answer: pgx refuses that
// kind, and no other, without harm to rows that are open on the driver's own transaction.
func (h *hooks) list(ctx context.Context, conn Conn, k *hook, id int64) {
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	err := conn.Command(ctx, strings.NewReplacer("{id}", fmt.Sprint(id), "{previous}", fmt.Sprint(id-1)).Replace(db.ListHook))
	if err == nil || fault.SQLState(err) != "" { // after an error from Postgres, a rollback is due
		h.mu.Lock()
		defer h.mu.Unlock()
		k.doubted, h.unread = true, true
	}
}

// ListsHook reports whether sql is the command of list, which a driver may refuse while rows are open.
func ListsHook(sql string) bool {
	start, _, _ := strings.Cut(db.ListHook, "{id}")
	return strings.HasPrefix(sql, start)
}

// Hide says that o's transaction may have a savepoint that no loan knows of. o may be nil.
func (o *Outcome) Hide() {
	if o != nil {
		o.outermost().hooks.hidden.Store(true)
	}
}

// Hide is that of h's transaction.
func (h Handle) Hide() { h.top().Hide() }

// Watch is Hide if query may make a savepoint.
func (o *Outcome) Watch(query string) {
	if MayMakeSavepoint(query) {
		o.Hide()
	}
}

// BeforeCommit is to be called last before o's transaction commits. If it fails, that must not.
func (o *Outcome) BeforeCommit(ctx context.Context, ask Ask) error {
	h := &o.hooks
	h.mu.Lock()
	unread := h.unread
	h.mu.Unlock()
	if !unread {
		return nil
	}
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	list, err := ask(ctx, db.ListedHooks)
	h.mu.Lock()
	defer h.mu.Unlock()
	for run := range strings.FieldsSeq(list) {
		var first, last int64
		_, _ = fmt.Sscanf(run, "%d-%d", &first, &last) // what is no run of ids confirms none
		for i := max(first-h.base, 0); i <= last-h.base && i < int64(len(h.given)); i++ {
			h.given[i].doubted = false
		}
	}
	h.unread = err != nil
	return err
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
		return k.doubted || !o.kept.Load() || slices.ContainsFunc(k.loans, (*Loan).undone) ||
			slices.ContainsFunc(k.savepoints, func(sp *Savepoint) bool { return sp.outcome.undone() })
	})
	if o.hooks.given = nil; len(due) == 0 {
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

// undone also looks at the savepoints of the caller's that l lies in.
func (l *Loan) undone() bool {
	for o := l.host.outcome; o != nil; o = o.within {
		if o.undone() {
			return true
		}
	}
	return l.outcome.undone()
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

// IsTop reports whether keeping l counts as the commit.
func (l *Loan) IsTop() bool { return l.top == l.outcome }

// StandForDatabase marks a new loan as that of a test's transaction. What is kept in it counts as committed.
func (l *Loan) StandForDatabase() { l.inTest, l.top = true, nil }
