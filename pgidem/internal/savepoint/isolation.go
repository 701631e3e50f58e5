package savepoint

import (
	"context"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

var strictness = map[string]int{"": 0, "read uncommitted": 0, "read committed": 0, "repeatable read": 1, "serializable": 2}

// checkLevel fails the attempt of t if the real transaction is less strict than level.
func (t *Savepoint) checkLevel(ctx context.Context, level string) error {
	wanted, known := strictness[level]
	if known && wanted <= strictness[t.stack.Level] {
		return nil
	}
	has, err := t.Attempt.Ask(ctx, db.Isolation)
	if err == nil && (!known || strictness[has] < wanted) {
		return t.Attempt.Fail(fmt.Errorf("pgidem: BeginTx asks for %q, but the attempt that it would join is at %q; "+
			"give the attempt that level with WithIsolation", level, has))
	}
	return t.ExplainAborted(err)
}

// CheckRetry ends a loop that retries its transaction, where that would fail for ever: after a serialization
// failure if the snapshot is the attempt's, or after a deadlock that has come again.
func (t *Savepoint) CheckRetry(ctx context.Context) error {
	met := t.Attempt.Errors()
	if met.Deadlocks > 1 {
		return fault.WithoutState(t.Attempt.Fail(fault.Broken(fault.ErrDeadlocks, met.Transient)))
	}
	if met.Conflict == nil {
		return nil
	}
	if level, _ := t.Attempt.Ask(ctx, db.Isolation); strictness[level] == 0 { // the next statement meets the same error
		return nil
	}
	return fault.WithoutState(t.Attempt.Fail(fault.Broken(fault.ErrStaleSnapshot, met.Conflict)))
}
