package protocol

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// On a connection that prepares its statements, the common cases cost less as plain
// statements than through PL/pgSQL. These take the same steps in the same order:
//
//   - InsertClaim is the lock and the INSERT of pgidem.claim.
//   - PrepareRead and Read are its SELECT, in a snapshot newer than the lock. They travel
//     with the rollback, which also ends the settings that keep their plan from being a scan.
//   - UpsertResult is pgidem.complete. Citus allows only immutable calls in DO UPDATE, so in
//     it and in CompleteBatch the transaction's age, which tells its own claim, travels in
//     excluded.slack. A key that ends up empty fails a cast, which stops the COMMIT behind it.

// A pipelined Session can take the shortcut.
type pipelined interface {
	// takesPlain reports whether the connection that Open is about to use gains by it.
	takesPlain(ctx context.Context, set *Settings) (bool, error)
	// undoAfter is Undo with reads before it, in the same round trip.
	undoAfter(ctx context.Context, reads []Statement) error
}

// shortcut is the state of a call that takes it.
type shortcut struct {
	plain    bool
	inserted int64
	locked   bool
	rows     int
}

// claimPlainly settles a new key, a replay and a key in flight. In any other case it
// leaves the verdict empty and nothing open, for pgidem.claim.
func (c *single[T]) claimPlainly(ctx context.Context) (err error) {
	session, ok := c.session.(pipelined)
	if !ok {
		return nil
	}
	if c.plain, err = session.takesPlain(ctx, &c.Settings); !c.plain {
		return err
	}
	args := c.args.claimArgs[:]
	if err := c.open(ctx, Statement{SQL: db.InsertClaim, Args: args, Affected: &c.inserted}); err != nil {
		return err
	}
	if c.inserted == 1 {
		c.verdict = claimed
		return nil
	}

	scope, id, lock, fingerprint := args[0], args[1], args[2:3], args[5]
	c.rows = 0
	err = session.undoAfter(ctx, []Statement{
		{SQL: db.PrepareRead, Args: lock, Dest: []any{&c.locked}},
		{SQL: db.Read, Args: []any{scope, id, fingerprint}, Dest: c.args.dest[1:], Row: func() error {
			c.rows++
			return nil
		}},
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
		if err := via.QueryRow(ctx, db.WithoutCitus, pgx.QueryExecModeExec).Scan(&pays); err != nil {
			return false, err
		}
	}
	marks[plainMark] = pays
	return pays, nil
}
