// Package session has the interfaces between the guarantee, in package claim, and the drivers.
package session

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// A Session is a unit of work that is kept or undone whole: a transaction, or a
// savepoint in the caller's. Each driver has both kinds.
type Session interface {
	// Open starts the unit and runs first in it. After an error nothing is open.
	Open(ctx context.Context, set *protocol.Settings, first []db.Statement) error
	// Start hands the open unit to fn, which is to run under the context returned.
	Start(ctx context.Context) (context.Context, Attempt)
	// Keep runs last and ends the unit, keeping it. After an error nothing is open.
	Keep(ctx context.Context, last []db.Statement) error
	// Undo ends the unit and discards it, even if ctx is done. If it fails, the
	// enclosing transaction can no longer commit.
	Undo(ctx context.Context) error
	// OwnsTx reports whether the unit is a whole transaction.
	OwnsTx() bool
}

// A Pooled session is a whole transaction, on a connection from a pool.
type Pooled interface {
	Session
	// Abandon closes the connection and gives it back, without a statement that a tracer would see.
	Abandon()
}

// A Pipelined session can take the shortcut of package claim.
type Pipelined interface {
	Session
	// ShortcutPays reports whether the connection that Open is about to use gains by it.
	ShortcutPays(ctx context.Context, set *protocol.Settings) (bool, error)
	// UndoAfter is Undo with reads before it, in the same round trip.
	UndoAfter(ctx context.Context, reads []db.Statement) error
}

// A Driver is an open transaction of pgx or of database/sql. Its methods never overlap.
type Driver interface {
	// Send sends statements of the library's, in one round trip if it can. done counts those that succeeded.
	Send(ctx context.Context, statements ...db.Statement) (done int, err error)
	// Health is nil, or an error of package fault's that says why the transaction cannot go on.
	// It may ask Postgres if the last statement has failed.
	Health(ctx context.Context, lastFailed bool) error
	// ShortcutPays is that of Pipelined.
	ShortcutPays(ctx context.Context) (bool, error)
	// If HasPoolHooks is true, RunPoolHooks does what the pool would if the connection were released, and then acquired under ctx.
	HasPoolHooks() bool
	RunPoolHooks(ctx context.Context) error
	// Disconnect is the last way to keep the transaction from committing.
	Disconnect(ctx context.Context)
}

// An Attempt is fn's use of a Session. The other methods are for after End.
type Attempt interface {
	// End takes the session back from fn, which has returned or panicked. Nothing of fn's
	// reaches it afterwards.
	End()
	// Used reports whether fn has used the transaction.
	Used() bool
	// Interrupted returns an error if fn met a lost connection, a timeout or a serialization
	// failure, in a nested transaction too. A handler rarely tells those from a bug, but its
	// client should hear that a retry is worthwhile, and no such failure may be stored.
	Interrupted() error
	// Check says why fn's work cannot be kept although fn returned no error.
	Check(ctx context.Context) error
	// Rewind undoes fn's work, back to db.MarkWork, and leaves the claim.
	Rewind(ctx context.Context) error
	// Settle says, once the session has ended, why it is not known to have kept fn's work, or
	// nil if it has. If that was the end of the transaction, it runs what was waiting for that.
	Settle(outcome error)

	// Nested returns the session of a savepoint, and AllowSteps lets fn have steps. Both are for before End.
	Nested() Session
	AllowSteps(Steps)
	// Suspended reports whether a step has ended the session, and Resume opens it again if so.
	Suspended() bool
	Resume(ctx context.Context) error
	// StepFailure is the error of the call whatever fn has returned, or nil.
	StepFailure() error
}

// A Fate is what becomes of work that returned no error.
type Fate int

// The fates.
const (
	Commit Fate = iota
	RollBack
	RollBackAndStore
	CommitAndForget
)
