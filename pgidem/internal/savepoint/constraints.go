package savepoint

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// A deferred trigger needs the local settings of its own transaction: without its tenant it may see no rows, and so
// check nothing. So all deferred triggers are run before a transaction's local settings begin, and again before they end.

var errEarlierOpen = errors.New("pgidem: a transaction cannot send SET CONSTRAINTS, or write under a local setting in a database with a " +
	"deferrable trigger, while an earlier one is open, since that one's deferred checks would run too; end the earlier one first")

// mayQueueTriggers reports whether a trigger of the user's may come to wait for the commit of t.
func (t *Savepoint) mayQueueTriggers() bool { return t.stack.hasTriggers == "true" && !t.readOnly }

// runEarlierTriggers is called before t changes a local setting. Unless t has done something already, or
// is beside another, the triggers that are waiting belong to transactions which have committed.
func (t *Savepoint) runEarlierTriggers(ctx context.Context) error {
	isFresh := t.kind != holdsAttempt && !t.hasLocals && !t.setConstraints && !t.sentWrite
	if !isFresh || t.isBeside() || !t.mayQueueTriggers() {
		return nil
	}
	if err := t.resetConstraints(ctx, db.Statement{SQL: db.CheckNow}); err != nil {
		return t.Attempt.Fail(fmt.Errorf("pgidem: check the deferred constraints of earlier transactions: %w", err))
	}
	return nil
}

// endConstraints does to constraints what a real commit of t would, if t has changed their modes or what they see.
func (t *Savepoint) endConstraints(ctx context.Context) error {
	switch needsItsSettings := t.hasLocals && t.mayQueueTriggers(); {
	case needsItsSettings && !t.isBeside():
		return t.resetConstraints(ctx, db.Statement{SQL: db.CheckNow})
	case needsItsSettings && t.mayHaveWritten(ctx):
		return t.Attempt.Fail(errEarlierOpen)
	case t.setConstraints:
		return t.resetConstraints(ctx)
	}
	return nil
}

// resetConstraints sends first, and then gives each constraint the mode that it was declared with. Postgres has no command
// for that, so it defers them all and names those that are initially immediate. Any checks that wait for those run now.
func (t *Savepoint) resetConstraints(ctx context.Context, first ...db.Statement) error {
	var names string
	err := t.Attempt.Send(ctx, append(first, db.Statement{SQL: db.CheckLater}, db.Statement{SQL: db.InitiallyImmediate, Dest: []any{&names}})...)
	if err != nil || names == "" {
		return err
	}
	return t.Attempt.Send(ctx, db.Statement{SQL: "SET CONSTRAINTS " + names + " IMMEDIATE"})
}
