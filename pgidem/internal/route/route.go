// Package route decides where a call on a DB goes: into an attempt, to the pool, or nowhere.
//
// Its tests are those of the stand-ins, in internal/behaviour.
package route

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Pool is a driver's pool. Two are equal if they are the same pool.
type Pool interface {
	// Joins reports whether an attempt is on this pool, or on one that nothing could tell from it.
	Joins(*attempt.Attempt) bool
	// HasTargetOf reports whether it is plain that a caller's bare transaction is on this pool's database.
	HasTargetOf(*attempt.Attempt) bool
	// Peek is a db.Peek, in one round trip if the driver can.
	Peek(ctx context.Context, statements []db.Statement) error
}

// A Driver knows where its transaction comes from.
type Driver interface {
	// Pool returns nil for a transaction of the caller's that does not say.
	Pool() Pool
}

// A DB is the part of a stand-in that is the same on each driver.
type DB struct {
	Pool Pool
	// elsewhere has the other pools that have been found to be on another database.
	elsewhere sync.Map
	warnLate  sync.Once
}

var (
	errOtherPool = errors.New("pgidem: DB is used in an attempt on another pool or driver of what may be the same database, " +
		"so a retry would repeat its writes; make DB from the attempt's pool, or pass the context through pgidem.Detach if that is meant")
	errBareTx = errors.New("pgidem: DB cannot tell whether the transaction that Do or WithTx was given is from its own pool, " +
		"which has a hook or another target; begin that transaction with DB.Begin")
	errBegunOutside = errors.New("pgidem: a statement has the context of an attempt, but its transaction was begun without that context, " +
		"so a retry would repeat its writes; pass the context to BeginTx, through pgidem.Detach if that is meant")
)

// Route makes call on the innermost attempt of ctx that d joins. If that has ended, it waits for
// the outcome, and passes over an attempt whose work was kept. joined is false if the pool is to be used.
func (d *DB) Route(ctx context.Context, call func(*attempt.Attempt) error) (joined bool, err error) {
	for a := attempt.In(ctx); a != nil; {
		if !d.Pool.Joins(a) {
			if err := d.refuseSameDatabase(ctx, a); err != nil {
				return true, err
			}
			a = a.Outer
			continue
		}
		if err := call(a); !errors.Is(err, attempt.ErrOver) {
			return true, err
		}
		if err := a.AwaitKept(ctx); err != nil {
			if errors.Is(err, fault.ErrNotKept) || errors.Is(err, fault.ErrUnseen) { // which a goroutine in the background may drop
				d.warnLate.Do(func() { slog.WarnContext(ctx, err.Error()) })
			}
			return true, err
		}
		a = cmp.Or(a.Enclosing(), a.Outer)
	}
	err = pendingOn(ctx, d.Pool).Err()
	return err != nil, err
}

// refuseSameDatabase fails a, which d does not join, unless Postgres says that d's pool is on
// another server or database. Hosts and ports prove nothing, since one database may have many.
func (d *DB) refuseSameDatabase(ctx context.Context, a *attempt.Attempt) error {
	other := a.Conn.Driver().(Driver).Pool()
	if _, known := d.elsewhere.Load(other); known || a.Over() {
		return nil
	}
	refusal := errOtherPool
	if other == nil {
		refusal = errBareTx
	}
	if d.Pool.HasTargetOf(a) { // and may be its very pool, with no connection to spare
		return a.Fail(refusal)
	}
	var ours string
	if err := d.Pool.Peek(ctx, []db.Statement{{SQL: db.WhichDatabase, Dest: []any{&ours}}}); err != nil {
		return err // as the call itself would have had
	}
	if err := a.EnsureTx(ctx); err != nil && !a.Over() {
		return err
	}
	var theirs string
	switch err := a.WithConn(func() (err error) {
		if !a.Over() {
			theirs, err = a.Ask(ctx, db.WhichDatabase)
		}
		return err
	}); {
	case a.Over(): // so there is no attempt left to fail
	case err != nil:
		return a.Fail(fmt.Errorf("%w: %w", refusal, err))
	case ours == theirs:
		return a.Fail(refusal)
	case other != nil:
		d.elsewhere.Store(other, true)
	}
	return nil
}

// Start starts a call in the attempt that ctx joins. The call is nil if the pool is to be used.
func (d *DB) Start(ctx context.Context, statements ...db.Statement) (call *attempt.Call, err error) {
	joined, err := d.Route(ctx, func(a *attempt.Attempt) (err error) {
		call, err = a.Start(ctx, statements...)
		return err
	})
	if !joined {
		d.Observe(ctx, statements...)
	}
	return call, err
}

// An Observer is shown the statements of one call or transaction that goes to the pool.
type Observer func(db.Statement)

// findObserver belongs to the process, since the calls that it is for have no context to carry it.
var findObserver atomic.Pointer[func(Pool) Observer]

// ObserveStrays is for idemtest.Check. find is called in the goroutine of each call that goes to
// the pool under a context that knows of no attempt.
func ObserveStrays(find func(Pool) Observer) { findObserver.Store(&find) }

// observers returns those of a call that goes to the pool.
func (d *DB) observers(ctx context.Context) (all []Observer) {
	if find := findObserver.Load(); find != nil && !attempt.InOrDetached(ctx) {
		if found := (*find)(d.Pool); found != nil {
			all = append(all, found)
		}
	}
	if pending := pendingOn(ctx, d.Pool); pending != nil {
		all = append(all, pending.observe)
	}
	return all
}

// Observe is called before statements go to the pool.
func (d *DB) Observe(ctx context.Context, statements ...db.Statement) {
	for _, observe := range d.observers(ctx) {
		for _, s := range statements {
			observe(s)
		}
	}
}

// OnPool returns the transaction that driver has just begun for d, outside any attempt.
func (d *DB) OnPool(ctx context.Context, driver session.Driver, end func(ctx context.Context, commit bool) error) *attempt.Tx {
	conn, observers, meant := attempt.NewConn(driver), d.observers(ctx), attempt.InOrDetached(ctx)
	conn.Observe = func(ctx context.Context, s db.Statement) error {
		for _, observe := range observers {
			observe(s)
		}
		if a := attempt.Find(ctx, d.Pool.Joins); a != nil && !meant && a.Conn.IsOlderThan(conn) && !a.Over() {
			return a.Fail(errBegunOutside)
		}
		return nil
	}
	t := conn.Outside(ctx, end)
	if p := pendingOn(ctx, d.Pool); p != nil {
		p.begun(t.Attempt())
	}
	return t
}

// AfterCommit has run called after the commit of ctx's attempt. If there is none, or its
// commit is past, that is now. run must not panic.
func AfterCommit(ctx context.Context, run func()) error {
	if p := pendingIn(ctx); p != nil && !attempt.InOrDetached(ctx) {
		return p.afterCommit(ctx, run)
	}
	for a := attempt.In(ctx); a != nil && !a.IsTest(); a = cmp.Or(a.Enclosing(), a.Outer) {
		if err := a.AfterCommit(ctx, run); !errors.Is(err, attempt.ErrOver) {
			return err
		}
		if err := a.AwaitKept(ctx); err != nil {
			return fmt.Errorf("pgidem: AfterCommit drops its function: %w", err)
		}
	}
	run()
	return nil
}

// AfterAttempt has run called once, when ctx's attempt or request has ended. run must not panic.
func AfterAttempt(ctx context.Context, run func(outcome error)) error {
	if a := attempt.In(ctx); a != nil && !a.IsTest() {
		return a.AfterAttempt(run)
	}
	return pendingIn(ctx).afterAttempt(run)
}
