package claim

import (
	"context"
	"slices"
)

// A Session is a unit of work that is kept or undone whole: a transaction, or a
// savepoint in the caller's. Each driver has both kinds.
type Session interface {
	// Open starts the unit and runs first in it. After an error nothing is open.
	Open(ctx context.Context, set *Settings, first []Statement) error
	// Start hands the open unit to fn, which is to run under the context returned.
	Start(ctx context.Context) (context.Context, Attempt)
	// Keep runs last and ends the unit, keeping it. After an error nothing is open.
	Keep(ctx context.Context, last []Statement) error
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
	// KeepRefusal returns the fate of a refusal whose writes are to be kept. If that is RollBack, loss is why,
	// unless there can have been no write to keep. err is set instead if a retry could keep them.
	KeepRefusal(ctx context.Context) (fate Fate, loss, err error)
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

// A Statement is a query, its arguments, and where its answer goes, if anywhere.
type Statement struct {
	SQL  string
	Args []any
	// Dest receives each row in turn, and then Row is called, if it is set.
	Dest []any
	Row  func() error
}

// Around returns statements between two commands, each of which is left out if it is empty.
func Around(before string, statements []Statement, after string) []Statement {
	if before != "" {
		statements = append([]Statement{{SQL: before}}, statements...)
	}
	if after != "" {
		statements = append(slices.Clip(statements), Statement{SQL: after})
	}
	return statements
}

// Rows are a driver's answer to a Statement.
type Rows interface {
	Next() bool
	Scan(...any) error
	Err() error
}

// Scan reads all of rows.
func (s *Statement) Scan(rows Rows) error {
	for rows.Next() {
		err := rows.Scan(s.Dest...)
		if err == nil && s.Row != nil {
			err = s.Row()
		}
		if err != nil {
			return err
		}
	}
	return rows.Err()
}
