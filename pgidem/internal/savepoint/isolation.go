package savepoint

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

var strictness = map[string]int{"": 0, "read uncommitted": 0, "read committed": 0, "repeatable read": 1, "serializable": 2}

// At REPEATABLE READ, code that locks a row and then reads others goes by a snapshot from before its lock, and gets no error.
var errOldSnapshot = errors.New(`pgidem: BeginTx asks for "read committed", but the attempt that it would join is at "repeatable read", ` +
	"where its locks do not make it see others' commits; use WithIsolation(pgx.Serializable) for all routes that write those rows")

// checkLevel fails the attempt of t if the real transaction cannot stand in for one at level.
func (t *Savepoint) checkLevel(ctx context.Context, level string, readOnly bool) error {
	wanted, known := strictness[level]
	needsNewSnapshots := known && wanted == 0 && level != "" && !readOnly // a reader only sees older data, and books nothing twice
	if known && wanted == 0 && !needsNewSnapshots {
		return nil
	}
	if t.stack.Level == "" { // so it is the database's default, or the caller's choice
		has, err := t.Attempt.Ask(ctx, db.Isolation)
		if err != nil {
			return t.ExplainAborted(err)
		}
		t.stack.Level = has
	}
	switch has := t.stack.Level; {
	case needsNewSnapshots && has == "repeatable read":
		return t.Attempt.Fail(errOldSnapshot)
	case !known || strictness[has] < wanted:
		return t.Attempt.Fail(fmt.Errorf("pgidem: BeginTx asks for %q, but the attempt that it would join is at %q; give the attempt that level "+
			"with WithIsolation, in the Options of a middleware for all routes that write those rows, or pgx.Serializable if they have other transactions too", level, has))
	}
	return nil
}

// CheckRetry ends a loop that retries its transaction, where that would fail for ever: after a serialization
// failure if the snapshot is the attempt's, or after a deadlock that has come again.
func (t *Savepoint) CheckRetry(ctx context.Context) error {
	seen := t.Attempt.Errors()
	if seen.Deadlocks > 1 {
		return fault.WithoutState(t.Attempt.Fail(fault.Broken(fault.ErrDeadlocks, seen.Transient)))
	}
	if seen.Conflict == nil {
		return nil
	}
	if level, _ := t.Attempt.Ask(ctx, db.Isolation); strictness[level] == 0 { // if Ask fails, so does the next statement
		return nil
	}
	return fault.WithoutState(t.Attempt.Fail(fault.Broken(fault.ErrStaleSnapshot, seen.Conflict)))
}
