package protocol

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// sqlTransaction is the Session of idemsql.Run.
type sqlTransaction struct {
	Attempt
	pooled *sql.Conn
	place  ticket
	// abort ends the context of the transaction. That is not the caller's, because
	// drivers would cancel the COMMIT with it.
	abort context.CancelFunc
}

var sqlLevels = map[pgx.TxIsoLevel]sql.IsolationLevel{
	"": sql.LevelDefault, pgx.ReadUncommitted: sql.LevelReadUncommitted, pgx.ReadCommitted: sql.LevelReadCommitted,
	pgx.RepeatableRead: sql.LevelRepeatableRead, pgx.Serializable: sql.LevelSerializable,
}

func (*sqlTransaction) OwnsTx() bool { return true }

func (t *sqlTransaction) Open(ctx context.Context, set *Settings, first []Statement) error {
	if err := t.db.pastStale(func() error { return t.begin(ctx, set) }); err != nil {
		return err
	}
	if err := t.run(ctx, first); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	return nil
}

func (t *sqlTransaction) begin(ctx context.Context, set *Settings) (err error) {
	t.place, err = t.db.admit(ctx, t.gate, set.AcquireTimeout, func(ctx context.Context) (err error) {
		t.pooled, err = t.db.SQL.Conn(ctx)
		return err
	})
	if err != nil {
		return err
	}
	var own context.Context
	own, t.abort = context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, t.abort)()
	if t.sqlTx, err = t.pooled.BeginTx(own, &sql.TxOptions{Isolation: sqlLevels[set.Isolation]}); err != nil {
		t.release()
	}
	return err
}

// run takes one round trip with lib/pq too, which needs two for a statement with parameters.
func (t *sqlTransaction) run(ctx context.Context, statements []Statement) error {
	if len(statements) == 0 || reflect.TypeOf(t.db.SQL.Driver()).String() != "*pq.Driver" {
		return runSQL(ctx, t.sqlTx, statements...)
	}
	all, err := inline(statements)
	if err != nil {
		return err
	}
	return runSQL(ctx, t.sqlTx, all)
}

func (t *sqlTransaction) Keep(ctx context.Context, last []Statement) error {
	if err := t.run(ctx, last); err != nil {
		return errors.Join(t.explainSQL(err), t.Undo(ctx))
	}
	return awaitCommit(ctx, func(context.Context) error {
		defer t.release()
		t.flipCancelKey()
		err := t.sqlTx.Commit()
		t.flipCancelKey()
		switch {
		case err == nil:
			return nil
		case errors.Is(err, sql.ErrTxDone):
			return t.explainSQL(err)
		case commitRefused(err), errors.Is(err, pgx.ErrTxCommitRollback):
			return fmt.Errorf("pgidem: commit: %w", err)
		}
		return outcomeUnknown(err)
	})
}

// flipCancelKey does nothing unless the driver is pgx's, and the connection still open.
func (t *sqlTransaction) flipCancelKey() {
	_ = t.pooled.Raw(func(conn any) error {
		var raw *pgconn.PgConn
		if onPgx, ok := conn.(interface{ Conn() *pgx.Conn }); ok {
			raw = onPgx.Conn().PgConn()
		}
		flipCancelKey(raw)
		return nil
	})
}

// Undo cannot fail: a driver gives up a connection that it could not roll back.
func (t *sqlTransaction) Undo(context.Context) error {
	defer time.AfterFunc(cleanupTimeout, t.abort).Stop()
	_ = t.sqlTx.Rollback()
	t.release()
	return nil
}

func (t *sqlTransaction) release() {
	_ = t.pooled.Close() // fails only if database/sql has closed it already
	t.abort()
	t.place.leave()
}
