package onsql

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// transaction is the session of idemsql.Run, and of a request.
type transaction struct {
	lent
	gate   admit.Gate
	pooled *sql.Conn
	place  admit.Place
	// abort ends the context of the transaction. That is not the caller's, because
	// drivers would cancel the COMMIT with it.
	abort context.CancelFunc
}

var levels = map[string]sql.IsolationLevel{
	"": sql.LevelDefault, "read uncommitted": sql.LevelReadUncommitted, "read committed": sql.LevelReadCommitted,
	"repeatable read": sql.LevelRepeatableRead, "serializable": sql.LevelSerializable,
}

func (*transaction) OwnsTx() bool { return true }

func (t *transaction) Open(ctx context.Context, set *claim.Settings, first []claim.Statement) error {
	return t.pool.pastStale(func() error { return t.open(ctx, set, first) })
}

func (t *transaction) open(ctx context.Context, set *claim.Settings, first []claim.Statement) error {
	begin, err := t.begin(ctx, set)
	if err != nil {
		return err
	}
	work, ahead := set.Work, ""
	if !t.pool.LibPQ && !t.pool.Pgx || len(first) == 0 {
		work = "" // a savepoint would take a round trip, whether it is used or not
	}
	t.host, ahead = lend.OwnTx(t.pool.DB, work, set.Isolation)
	if err := t.runTogether(ctx, begin == "", claim.Around(begin, first, ahead)); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	return nil
}

// begin takes a connection. It begins the transaction, or else returns the command that will.
func (t *transaction) begin(ctx context.Context, set *claim.Settings) (command string, err error) {
	t.place, err = t.gate.Enter(ctx, set.AcquireTimeout, func(ctx context.Context) (err error) {
		t.pooled, err = t.pool.DB.Conn(ctx)
		return err
	}, t.pool.usage)
	if err != nil {
		return "", err
	}
	t.begunUnder, t.abort = context.WithCancel(context.WithoutCancel(ctx))
	// The fn of Run gets a sql.Tx itself. With no key, there is nothing for commitWith to send.
	if set.Served && !set.Keyless && (t.pool.LibPQ || t.pool.Pgx) {
		if command = beginAsText(t.pooled, set.Isolation); command != "" {
			t.tx = &textTx{conn: t.pooled, ctx: t.begunUnder}
			return command, nil
		}
	}
	defer context.AfterFunc(ctx, t.abort)()
	if t.tx, err = t.pooled.BeginTx(t.begunUnder, &sql.TxOptions{Isolation: levels[set.Isolation]}); err != nil {
		t.release()
	}
	return "", err
}

// runTogether sends statements. begun says that the transaction has begun without them.
func (t *transaction) runTogether(ctx context.Context, begun bool, statements []claim.Statement) error {
	return t.pool.together(ctx, t.pooled, begun, statements, func(s *claim.Statement) error { return t.run(ctx, *s) })
}

func (t *transaction) Keep(ctx context.Context, last []claim.Statement) error {
	if len(last) > 0 { // or else COMMIT does the release
		last = claim.Around(t.loan.Unreleased(), last, "")
	}
	if text, ok := t.tx.(*textTx); ok {
		return t.keepText(ctx, text, last)
	}
	if err := t.runTogether(ctx, true, last); err != nil {
		return errors.Join(t.explainStoring(err), t.Undo(ctx))
	}
	return finish.Commit(ctx, func(context.Context) error {
		defer t.release()
		t.flipCancelKey()
		err := t.tx.(*sql.Tx).Commit()
		t.flipCancelKey()
		if errors.Is(err, sql.ErrTxDone) {
			return t.explainStoring(err)
		}
		return explainCommit(err)
	})
}

// keepText is Keep for a textTx. last must not be empty: in an aborted transaction
// COMMIT rolls back with no error, and database/sql does not show its tag.
func (t *transaction) keepText(ctx context.Context, text *textTx, last []claim.Statement) error {
	text.free(ctx) // pgx's batch goes past it
	for i := range last {
		// In rows, lib/pq's io.EOF of a lost connection would pass for their end. And the only
		// answer is the time of completion, which no transport uses.
		last[i].Dest = nil
	}
	// On lib/pq the result is in the text, which Postgres would log with a COMMIT that it refuses.
	if t.pool.LibPQ {
		if err := t.runTogether(ctx, true, last); err != nil {
			return errors.Join(fault.ExplainStoring(err), t.Undo(ctx))
		}
		last = nil
	}
	return finish.Commit(ctx, func(ctx context.Context) error { return t.commitWith(ctx, last) })
}

// commitWith sends last and the COMMIT of a textTx together.
func (t *transaction) commitWith(ctx context.Context, last []claim.Statement) error {
	t.flipCancelKey()
	err := t.runTogether(ctx, true, claim.Around("", last, db.Commit))
	t.flipCancelKey()
	if err == nil {
		t.release()
		return nil
	}
	// Postgres skips the rest after an error, and only a COMMIT that it has reached ends the transaction.
	asking, cancel := finish.Context(ctx)
	defer cancel()
	if fault.SQLState(t.Command(asking, db.Ping)) == fault.AlreadyAborted {
		return errors.Join(fault.ExplainStoring(err), t.Undo(ctx))
	}
	return errors.Join(explainCommit(err), t.Undo(ctx))
}

func explainCommit(err error) error {
	switch {
	case err == nil:
		return nil
	case fault.CommitRefused(err), errors.Is(err, pgx.ErrTxCommitRollback):
		return fmt.Errorf("pgidem: commit: %w", err)
	}
	return fault.OutcomeUnknown(err)
}

func (t *transaction) flipCancelKey() {
	onPgx(t.pooled, func(conn *pgx.Conn) { finish.FlipCancelKey(conn.PgConn()) })
}

// Undo cannot fail: a driver gives up a connection that it could not roll back.
func (t *transaction) Undo(ctx context.Context) error {
	if t.wedged.Load() || t.suspect.Load() {
		if t.undoWedged(ctx, t.pooled.Close); t.wedged.Load() {
			hangUp(t.pooled)
		}
		t.abort()
		t.place.Leave()
		return nil
	}
	defer time.AfterFunc(finish.Timeout, t.abort).Stop()
	_ = t.tx.Rollback()
	t.release()
	return nil
}

func (t *transaction) release() {
	_ = t.pooled.Close() // fails only if database/sql has closed it already
	t.abort()
	t.place.Leave()
}
