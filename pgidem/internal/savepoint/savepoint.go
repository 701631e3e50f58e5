// Package savepoint nests, in one real transaction, what would be separate transactions on a pool. It fails
// the attempt where a rollback would undo more than it would there. Start with the comment on [Savepoint].
//
// The caller must hold the connection, except where a method says otherwise. The tests are in
// internal/behaviour and internal/standin, which run them on each driver.
package savepoint

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// A Savepoint is one that is open, or the real transaction itself. Each has a logical parent, and a physical one.
//
// Its parent is what it would be part of on a pool, and whose rollback is meant to undo it. The
// parent of a transaction from Begin, or of one statement of a DB's, is the attempt.
//
// It lies within whatever was the newest savepoint when it was made, whose rollback does undo it.
// Where the two differ, it is beside another transaction.
type Savepoint struct {
	Attempt Attempt
	// Overlapped is true once a transaction from Begin has had another begin or write beside it, or is beside one itself.
	Overlapped bool

	stack          *Stack
	kind           kind
	parent, within *Savepoint
	// owner is the Savepoint that would have a connection of its own on a pool: this one, or the nearest such parent.
	owner *Savepoint
	// name is that of a savepoint that was made as text.
	name     string
	readOnly bool

	// locks is how many the session held at its start, or "" unless it is beside another and Postgres can say.
	locks string
	// missedByLocks is true if it holds something that a rollback would undo, and that no count of locks shows.
	missedByLocks bool
	// These are true if it is an owner that has changed a local setting, or has sent what looks like a write.
	hasLocals, sentWrite bool
	// setConstraints is true if it is an owner that has sent SET CONSTRAINTS.
	setConstraints bool
	// holdsWriteOf is set if it holds a write that its rollback is not meant to undo.
	holdsWriteOf Attempt
	// settings are to be restored at its release, and tables dropped.
	settings []setting
	tables   []string

	// unguarded is true if it has handed out the driver's connection. outcome is why its work was not kept.
	unguarded atomic.Bool
	outcome   atomic.Pointer[error]
}

type kind int

const (
	// holdsAttempt is the real transaction, or the savepoint of a Do.
	holdsAttempt kind = iota
	// begun is a transaction from Begin, text a savepoint that fn has sent, and wrapper one around a single statement.
	begun
	text
	wrapper
)

// An Attempt is what a Savepoint belongs to.
type Attempt interface {
	// Send sends statements of the library's, and Ask a query that selects one text.
	Send(ctx context.Context, statements ...db.Statement) error
	Ask(ctx context.Context, sql string, args ...any) (string, error)
	// Health says why the real transaction cannot go on, or is nil.
	Health(ctx context.Context) error
	// Fail rules out the commit, and returns the reason.
	Fail(reason error) error
	Errors() fault.SeenErrors
}

// A Stack has the savepoints that are open in one real transaction.
type Stack struct {
	// Level is its isolation level, if that is known.
	Level string
	top   atomic.Pointer[Savepoint]
	// These are the answers to db.CanCountLocks and db.HasDeferrableTriggers: "true" or "false", or "" until those have been asked.
	canCount, hasTriggers string

	mu    sync.Mutex
	spare spare
}

// Top returns the newest savepoint. It does not need the connection.
func (s *Stack) Top() *Savepoint { return s.top.Load() }

// HasLocals reports whether a transaction that is open has changed a local setting.
func (s *Stack) HasLocals() bool {
	open := s.Top()
	for open != nil && !open.hasLocals {
		open = open.within
	}
	return open != nil
}

// PushAttempt records the real transaction or, unless parent is nil, a savepoint that has been made for an attempt. Call PrepareBeside next.
func (s *Stack) PushAttempt(a Attempt, parent *Savepoint) *Savepoint {
	return s.push(&Savepoint{Attempt: a, kind: holdsAttempt, parent: parent})
}

// Restart records that the real transaction has committed, and that of fresh has taken its place.
func (s *Stack) Restart(fresh *Stack) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spare, s.Top().hasLocals = fresh.spare, false
}

// Reopen records that t, which has been released, has been made again.
func (t *Savepoint) Reopen() {
	t.settings, t.tables, t.hasLocals = nil, nil, false
	t.stack.top.Store(t)
}

// push fills in t, and makes it the newest savepoint.
func (s *Stack) push(t *Savepoint) *Savepoint {
	t.stack, t.within, t.owner = s, s.Top(), t
	if t.parent != nil && t.kind != begun && t.kind != wrapper {
		t.owner = t.parent.owner
	}
	s.top.Store(t)
	return t
}

func (t *Savepoint) isBeside() bool { return t.parent != t.within }

// hasLaterOwner reports whether another owner has a savepoint that is newer than t.
func (t *Savepoint) hasLaterOwner() bool {
	later := t.stack.Top()
	for later != nil && later != t && later.owner == t.owner {
		later = later.within
	}
	return later != t
}

// isPartOf reports whether a rollback of other is meant to undo t, which may be nil.
func (t *Savepoint) isPartOf(other *Savepoint) bool {
	return t != nil && (t == other || t.parent.isPartOf(other))
}

// Innermost returns what a statement on t belongs to: its newest savepoint or, since fn may go on
// using the transaction that its Do was given, the attempt of that Do. It does not need the connection.
func (t *Savepoint) Innermost() *Savepoint {
	for open := t.stack.Top(); open != nil; open = open.within {
		if open.owner == t.owner {
			return open
		}
	}
	return t
}

// HandOutConn records that t has handed out the driver's connection. What is sent that way cannot be seen, so any
// rollback but that of t's owner may undo a write. It does not need the connection.
func (t *Savepoint) HandOutConn() {
	t.unguarded.Store(true)
	t.stack.MarkSpareUsed()
}

// ErrUndone is the outcome of a savepoint that was rolled back.
var ErrUndone = errors.New("pgidem: the transaction around the attempt was rolled back")

// Settle says why the work of t was not kept, or is nil if it was. Like Result, it does not need the connection.
func (t *Savepoint) Settle(outcome error) { t.outcome.Store(&outcome) }

// Result is the outcome of t, or of whatever t lies within, as far as that is known. t may be nil.
func (t *Savepoint) Result() error {
	if t == nil {
		return nil
	} else if outcome := t.outcome.Load(); outcome != nil && *outcome != nil {
		return *outcome
	}
	return t.within.Result()
}
