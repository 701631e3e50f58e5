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

// CheckSnapshot ends a loop that retries its transaction after a serialization failure.
// Where the snapshot is the attempt's, that would fail for ever.
func (t *Savepoint) CheckSnapshot(ctx context.Context) error {
	conflict := t.Attempt.Errors().Conflict
	if conflict == nil {
		return nil
	}
	if level, _ := t.Attempt.Ask(ctx, db.Isolation); strictness[level] == 0 { // the next statement meets the same error
		return nil
	}
	return fault.WithoutState(t.Attempt.Fail(fault.Broken(fault.ErrStaleSnapshot, conflict)))
}
