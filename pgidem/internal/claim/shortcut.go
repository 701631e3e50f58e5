package claim

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// On a connection that prepares its statements, the common cases cost less as plain
// statements than through PL/pgSQL. These take the same steps in the same order:
//
//   - InsertClaim is the lock and the INSERT of pgidem.claim.
//   - PrepareRead and Read are its SELECT, in a snapshot newer than the lock. They travel
//     with the rollback, which also ends the settings that keep their plan from being a scan.
//   - CompleteAt updates the claim by its ctid. If that finds nothing, or expires_at has to
//     move, it calls pgidem.complete.

// tooLargeToScan is the page of the table from which on CompleteAt is used. On a small table
// its plan could be a scan, and would stay one as the table grew. This way it is never planned
// there. PlainPays checks that the planner's costs are such that a ctid wins at this size.
const tooLargeToScan = 64

// takeShortcut settles a new key, a replay and a key in flight. In any other case it
// leaves the verdict empty and nothing open, for pgidem.claim.
func (c *single[T]) takeShortcut(ctx context.Context) error {
	session, ok := c.session.(session.Pipelined)
	if !ok {
		return nil
	}
	if pays, err := session.ShortcutPays(ctx, &c.Settings); !pays {
		return err
	}
	rows := 0
	count := func() error { rows++; return nil }
	if err := c.open(ctx, db.Statement{SQL: db.InsertClaim, Args: claimArgs(c, c.row.Operation, c.row.Key), Dest: []any{&c.address}, Row: count}); err != nil {
		return err
	}
	if rows == 1 {
		c.verdict = claimed
		return nil
	}

	var locked bool
	err := session.UndoAfter(ctx, []db.Statement{
		{SQL: db.PrepareRead, Args: []any{c.row.LockID()}, Dest: []any{&locked}},
		{SQL: db.Read, Args: []any{c.row.Scope, uuid(c.row.ID), c.row.FingerprintColumn(), fetchLimit(&c.Settings)}, Dest: []any{&c.size, &c.result, &c.created, &c.expires}, Row: count},
	})
	switch { // an old snapshot can show two rows
	case rows == 1 && c.size > 0:
		c.verdict = replayed
	case rows == 0 && !locked:
		c.verdict = inFlight
	}
	return err
}
