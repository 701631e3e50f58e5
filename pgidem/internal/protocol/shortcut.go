package protocol

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgidem/idempotency/pgidem/internal/db"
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

// A pipelined Session can take the shortcut.
type pipelined interface {
	// takesPlain reports whether the connection that Open is about to use gains by it.
	takesPlain(ctx context.Context, set *Settings) (bool, error)
	// undoAfter is Undo with reads before it, in the same round trip.
	undoAfter(ctx context.Context, reads []Statement) error
}

// shortcut is the state of a call that takes it.
type shortcut struct {
	// place is the claim's ctid, unless the table is partitioned.
	place  pgtype.TID
	locked bool
	rows   int
}

func (s *shortcut) countRow() error {
	s.rows++
	return nil
}

// claimPlainly settles a new key, a replay and a key in flight. In any other case it
// leaves the verdict empty and nothing open, for pgidem.claim.
func (c *single[T]) claimPlainly(ctx context.Context) (err error) {
	session, ok := c.session.(pipelined)
	if !ok {
		return nil
	}
	if pays, err := session.takesPlain(ctx, &c.Settings); !pays {
		return err
	}
	args, count := c.args.claimArgs[:], c.countRow
	c.rows = 0
	if err := c.open(ctx, Statement{SQL: db.InsertClaim, Args: args, Dest: c.args.dest[4:], Row: count}); err != nil {
		return err
	}
	if c.rows == 1 {
		c.verdict = claimed
		return nil
	}

	scope, id, lock, fingerprint := args[0], args[1], args[2:3], args[5]
	err = session.undoAfter(ctx, []Statement{
		{SQL: db.PrepareRead, Args: lock, Dest: []any{&c.locked}},
		{SQL: db.Read, Args: []any{scope, id, fingerprint}, Dest: c.args.dest[1:4], Row: count},
	})
	switch { // an old snapshot can show two rows
	case c.rows == 1 && len(c.result) > 0:
		c.verdict = Replayed
	case c.rows == 0 && !c.locked:
		c.verdict = InFlight
	}
	return err
}

// plainMark is where a connection's CustomData keeps the answer of plainPays.
const plainMark = "pgidem.plain"

// plainPays is false where statements are planned anew each time, and on Citus, which
// answers an INSERT ... SELECT with a two-phase commit. It asks through via, once.
func plainPays(ctx context.Context, conn *pgx.Conn, via interface {
	QueryRow(context.Context, string, ...any) pgx.Row
},
) (bool, error) {
	marks := conn.PgConn().CustomData()
	if pays, known := marks[plainMark].(bool); known {
		return pays, nil
	}
	pays := conn.Config().DefaultQueryExecMode == pgx.QueryExecModeCacheStatement
	if pays {
		if err := via.QueryRow(ctx, db.PlainPays, pgx.QueryExecModeExec).Scan(&pays); err != nil {
			return false, err
		}
	}
	marks[plainMark] = pays
	return pays, nil
}
