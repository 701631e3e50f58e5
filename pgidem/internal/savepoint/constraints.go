package savepoint

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// runDeferred runs the deferred triggers, before local settings begin or end. A trigger needs the settings of its own
// transaction: without its tenant it may see no rows, and so check nothing.
func (t *Savepoint) runDeferred(ctx context.Context) error {
	return t.resetConstraints(ctx, db.Statement{SQL: db.CheckNow})
}

// endConstraints does to constraints what a real commit of t would, if t has changed their modes or what they see.
func (t *Savepoint) endConstraints(ctx context.Context) error {
	switch {
	case t.hasLocals && t.stack.hasTriggers == "true":
		return t.runDeferred(ctx)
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
