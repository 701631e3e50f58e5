package savepoint

import (
	"errors"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

var errStillImmediate = errors.New("pgidem: a constraint was violated while the SET CONSTRAINTS IMMEDIATE of an earlier transaction still held, " +
	"as it does until the attempt ends; send that command in a savepoint, and roll back to the savepoint")

// followConstraints fails the attempt if s may have met err only because another transaction has made its
// constraints immediate. Postgres has no way back to each constraint's own mode.
func (s *Statement) followConstraints(err error) {
	stack, owner := s.In.stack, s.In.owner
	if owner.kind != begun {
		return
	}
	stillImmediate := stack.madeImmediate != nil && stack.madeImmediate.Result() == nil
	switch {
	case s.Constraints != "" && len(s.Savepoints) == 0: // in one text with savepoints, it is rolled back at once
		owner.setConstraints = true
		if s.Constraints == "immediate" && !stillImmediate {
			stack.madeImmediate = s.In
		}
	case stillImmediate && !owner.setConstraints && fault.IsViolation(err):
		_ = s.In.Attempt.Fail(errStillImmediate)
	}
}
