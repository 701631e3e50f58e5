package lend

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
)

// A Pending stands in a context for a transaction that has not begun, and may never begin.
// Until it does, a DB uses its pool. The Pending notes what the DB does there, since a
// transaction that begins later could not take that in.
type Pending struct {
	// Pool is where the transaction would be.
	Pool Pool

	loan    atomic.Pointer[Loan]
	failure atomic.Pointer[error]

	mu sync.Mutex
	// late is what has been done that no rollback could undo.
	late error
	// transactions are those that a DB has begun on the pool, and that may still be open.
	transactions []poolTx
}

type poolTx struct {
	*Outcome
	goroutine string
}

func (tx poolTx) isOpen() bool { return !isDone(tx.done) }

var (
	errWroteBefore = errors.New("DB has sent a write, which no later transaction can undo")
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
	if loan := c.pending.Loan(); loan != nil && key == (loanKey{}) {
		return loan
	}
	return c.Context.Value(key)
}

// String keeps a request's values out of a log that prints its context.
func (pendingContext) String() string { return "pgidem.request" }

// Enter returns a context that leads to p's transaction from when that begins.
func (p *Pending) Enter(ctx context.Context) context.Context { return pendingContext{ctx, p} }

// pendingOn returns the Pending of ctx if that is on pool, or nil.
func pendingOn[P Pool](ctx context.Context, pool P) *Pending {
	p, _ := Value(ctx, pendingKey{}).(*Pending)
	if p == nil || p.Pool != Pool(pool) {
		return nil
	}
	return p
}

// Loan returns the transaction, or nil until it has begun.
func (p *Pending) Loan() *Loan { return p.loan.Load() }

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

// Begin makes loan the transaction.
func (p *Pending) Begin(loan *Loan) {
	p.loan.Store(loan)
	if err := p.TooLate(); err != nil { // another goroutine has used the pool meanwhile
		_ = loan.Fail(err)
	}
}

// saw is told of each statement that a DB sends to the pool.
func (p *Pending) saw(sql string) {
	if mayWrite(sql) {
		p.makeLate(errWroteBefore)
	}
}

func (p *Pending) makeLate(reason error) {
	p.mu.Lock()
	p.late = reason
	p.mu.Unlock()
	if loan := p.Loan(); loan != nil { // which has begun since the caller looked
		_ = loan.Fail(reason)
	}
}

// afterCommit calls run when the first transaction that this goroutine has open commits, or now if it has none.
func (p *Pending) afterCommit(run func()) {
	caller := Goroutine()
	p.mu.Lock()
	i := slices.IndexFunc(p.transactions, func(tx poolTx) bool { return tx.isOpen() && tx.goroutine == caller })
	if i >= 0 {
		p.transactions[i].hooks.add(&hook{run: run})
	}
	p.mu.Unlock()
	if i < 0 {
		p.makeLate(errHookBefore)
		run()
	}
}

// BegunOnPool returns the Outcome of a transaction that a DB has begun on pool, outside any attempt.
func BegunOnPool[P Pool](ctx context.Context, pool P) *Outcome {
	outcome := NewOutcome()
	if p := pendingOn(ctx, pool); p != nil {
		begun := poolTx{outcome, Goroutine()}
		p.mu.Lock()
		defer p.mu.Unlock()
		p.transactions = append(slices.DeleteFunc(p.transactions, func(tx poolTx) bool { return !tx.isOpen() }), begun)
	}
	return outcome
}
