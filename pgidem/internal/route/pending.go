package route

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/after"
	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
	"github.com/pgidem/idempotency/pgidem/internal/session"
	"github.com/pgidem/idempotency/pgidem/internal/sqltext"
)

// A Pending stands in a context for a transaction that has not begun, and may never begin.
// Until it does, a DB uses its pool. The Pending notes what the DB does there, since a
// transaction that begins later could not take that in.
type Pending struct {
	// Pool is where the transaction would be.
	Pool Pool

	attempt atomic.Pointer[attempt.Attempt]
	failure atomic.Pointer[error]
	// after has the functions that were given to AfterAttempt.
	after after.Queue

	mu sync.Mutex
	// late is what has been done that no rollback could undo.
	late error
	// transactions are those that a DB has begun on the pool, and that may still be open.
	transactions []poolTx
}

type poolTx struct {
	*attempt.Attempt
	goroutine string
}

func (tx poolTx) isOpen() bool { return !tx.Over() }

var (
	errWroteBefore = errors.New("DB has sent a write or a NOTIFY, which no later transaction can undo")
	errHookBefore  = errors.New("a function given to AfterCommit has run")
	errOpenBefore  = errors.New("DB has a transaction open")
)

type pendingKey struct{}

type pendingContext struct {
	context.Context
	pending *Pending
}

func (c pendingContext) Value(key any) any {
	if key == (pendingKey{}) {
		return c.pending
	}
	if a := c.pending.Attempt(); a != nil && key == (attempt.Key{}) {
		return a
	}
	return c.Context.Value(key)
}

// String keeps a request's values out of a log that prints its context.
func (pendingContext) String() string { return "pgidem.request" }

// Enter returns a context that leads to p's transaction from when that begins.
func (p *Pending) Enter(ctx context.Context) context.Context { return pendingContext{ctx, p} }

// Detach returns ctx with no attempt, begun or pending.
func Detach(ctx context.Context) context.Context { return attempt.With(pendingContext{ctx, nil}, nil) }

func pendingIn(ctx context.Context) *Pending {
	p, _ := session.Value(ctx, pendingKey{}).(*Pending)
	return p
}

// pendingOn returns the Pending of ctx if that is on pool, or nil.
func pendingOn(ctx context.Context, pool Pool) *Pending {
	if p := pendingIn(ctx); p != nil && p.Pool == pool {
		return p
	}
	return nil
}

// Attempt returns the transaction, or nil until it has begun. p may be nil.
func (p *Pending) Attempt() *attempt.Attempt {
	if p == nil {
		return nil
	}
	return p.attempt.Load()
}

// Err returns what Fail was given, or nil. p may be nil.
func (p *Pending) Err() error {
	if p == nil || p.failure.Load() == nil {
		return nil
	}
	return *p.failure.Load()
}

// Fail records why the transaction could not begin, and returns that. A DB then gives that error,
// since a write on the pool would stay although the request fails.
func (p *Pending) Fail(err error) error {
	p.failure.Store(&err)
	return err
}

// TooLate says why a transaction that began now would not hold all of the request's writes, or is nil.
func (p *Pending) TooLate() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.late == nil && slices.ContainsFunc(p.transactions, poolTx.isOpen) {
		return errOpenBefore
	}
	return p.late
}

// Begin makes a the transaction, and hands it the functions that are waiting.
func (p *Pending) Begin(a *attempt.Attempt) {
	p.attempt.Store(a)
	for _, run := range p.after.End() {
		_ = a.AfterAttempt(func(error) { run() }) // which fails only in a caller's transaction
	}
	if err := p.TooLate(); err != nil { // another goroutine has used the pool meanwhile
		_ = a.Fail(err)
	}
}

// observe is shown each statement that a DB sends to the pool.
func (p *Pending) observe(s db.Statement) {
	var effects sqltext.Effects
	effects.Add(s.SQL, nil)
	if effects.Writes || effects.Notifies {
		p.makeLate(errWroteBefore)
	}
}

// begun is told of each transaction that a DB begins on the pool.
func (p *Pending) begun(a *attempt.Attempt) {
	tx := poolTx{a, serial.Goroutine()}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.transactions = append(slices.DeleteFunc(p.transactions, func(tx poolTx) bool { return !tx.isOpen() }), tx)
}

func (p *Pending) makeLate(reason error) {
	p.mu.Lock()
	p.late = reason
	p.mu.Unlock()
	if a := p.Attempt(); a != nil { // which has begun since the caller looked
		_ = a.Fail(reason)
	}
}

// afterCommit calls run when the first transaction that this goroutine has open commits, or now if it has none.
func (p *Pending) afterCommit(ctx context.Context, run func()) error {
	caller := serial.Goroutine()
	p.mu.Lock()
	transactions := slices.Clone(p.transactions)
	p.mu.Unlock()
	for _, tx := range transactions {
		if tx.goroutine != caller {
			continue
		}
		if err := tx.AfterCommit(context.WithoutCancel(ctx), run); !errors.Is(err, attempt.ErrOver) {
			return err
		}
	}
	p.makeLate(errHookBefore)
	run()
	return nil
}

// afterAttempt has run called when the request has ended. p may be nil.
func (p *Pending) afterAttempt(run func(error)) error {
	if p != nil && p.after.Add(func() { run(p.Attempt().Result()) }) {
		return nil
	}
	if a := p.Attempt(); a != nil { // which has begun since the caller looked
		return a.AfterAttempt(run)
	}
	run(nil)
	return nil
}

// End is called when the handler has returned, and its transaction, if it has one, has ended.
func (p *Pending) End() { p.after.End().Run() }
