package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// transaction is the session of idemsql.Run.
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
	if err := t.pool.pastStale(func() error { return t.begin(ctx, set) }); err != nil {
		return err
	}
	work, ahead := set.Work, ""
	if !t.pool.LibPQ && !t.pool.Pgx || len(first) == 0 {
		work = "" // a savepoint would take a round trip, whether it is used or not
	}
	t.host, ahead = lend.OwnTx(t.pool.DB, work, set.Isolation)
	if err := t.runTogether(ctx, claim.Around("", first, ahead)); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	return nil
}

func (t *transaction) begin(ctx context.Context, set *claim.Settings) (err error) {
	t.place, err = t.gate.Enter(ctx, set.AcquireTimeout, func(ctx context.Context) (err error) {
		t.pooled, err = t.pool.DB.Conn(ctx)
		return err
	}, t.pool.usage)
	if err != nil {
		return err
	}
	t.begunUnder, t.abort = context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, t.abort)()
	if t.tx, err = t.pooled.BeginTx(t.begunUnder, &sql.TxOptions{Isolation: levels[set.Isolation]}); err != nil {
		t.release()
	}
	return err
}

func (t *transaction) runTogether(ctx context.Context, statements []claim.Statement) error {
	return t.pool.together(ctx, t.pooled, true, statements, func(s *claim.Statement) error { return t.run(ctx, *s) })
}

func (t *transaction) Keep(ctx context.Context, last []claim.Statement) error {
	if len(last) > 0 { // or else COMMIT does the release
		last = claim.Around(t.loan.Unreleased(), last, "")
	}
	if err := t.runTogether(ctx, last); err != nil {
		return errors.Join(t.explainStoring(err), t.Undo(ctx))
	}
	return finish.Commit(ctx, func(context.Context) error {
		defer t.release()
		t.flipCancelKey()
		err := t.tx.Commit()
		t.flipCancelKey()
		switch {
		case err == nil:
			return nil
		case errors.Is(err, sql.ErrTxDone):
			return t.explainStoring(err)
		case fault.CommitRefused(err), errors.Is(err, pgx.ErrTxCommitRollback):
			return fmt.Errorf("pgidem: commit: %w", err)
		}
		return fault.OutcomeUnknown(err)
	})
}

func (t *transaction) flipCancelKey() {
	onPgx(t.pooled, func(conn *pgx.Conn) { finish.FlipCancelKey(conn.PgConn()) })
}

// Undo cannot fail: a driver gives up a connection that it could not roll back.
func (t *transaction) Undo(ctx context.Context) error {
	if t.wedged.Load() || t.suspect.Load() {
		if t.undoWedged(ctx, t.pooled.Close); t.wedged.Load() {
			_ = t.pooled.Raw(func(conn any) error { return conn.(driver.Conn).Close() }) // nothing else ever will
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
