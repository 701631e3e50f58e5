package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// transaction is the session of idemsql.Run or of a request, on any driver but pgx's own.
type transaction struct {
	conn    *pooled
	release func()

	tx     driver.Tx
	driver *txDriver
	level  string
	// abort ends the context of the transaction. That is not the caller's, because
	// drivers would cancel the COMMIT with it.
	abort context.CancelFunc
}

var levels = map[string]sql.IsolationLevel{
	"": sql.LevelDefault, "read uncommitted": sql.LevelReadUncommitted, "read committed": sql.LevelReadCommitted,
	"repeatable read": sql.LevelRepeatableRead, "serializable": sql.LevelSerializable,
}

func (*transaction) OwnsTx() bool { return true }

func (t *transaction) Open(ctx context.Context, set *protocol.Settings, first []db.Statement) error {
	var lasting context.Context
	lasting, t.abort = context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, t.abort)
	err := t.conn.pastStale(ctx, func() (err error) {
		t.tx, err = t.conn.begin(lasting, driver.TxOptions{Isolation: driver.IsolationLevel(levels[set.Isolation])})
		return err
	})
	stop()
	t.driver, t.level = t.conn.txDriver(), set.Isolation
	// lib/pq begins READ WRITE. A standby refuses that, and it overrules a database that is meant to be read-only.
	if fault.SQLState(err) == fault.NotSupported {
		err = fmt.Errorf("%w: %w", fault.ErrStandby, err)
	}
	if err != nil {
		t.end()
		return err
	}
	if _, err := t.driver.Send(ctx, db.Around(db.HonourReadOnly, first, "")...); err != nil {
		return errors.Join(err, t.Undo(ctx))
	}
	return nil
}

func (t *transaction) Start(ctx context.Context) (context.Context, session.Attempt) {
	return attempt.NewConn(t.driver).Start(ctx, t.level, false)
}

func (t *transaction) Keep(ctx context.Context, last []db.Statement) error {
	if _, err := t.driver.Send(ctx, last...); err != nil {
		return errors.Join(fault.ExplainStoring(err), t.Undo(ctx))
	}
	return finish.Commit(ctx, func() error {
		defer t.end()
		if wrapper, ok := t.conn.conn.(pgxConn); ok {
			finish.FlipCancelKey(wrapper.Conn().PgConn())
			defer finish.FlipCancelKey(wrapper.Conn().PgConn())
		}
		t.conn.bad = true // should a tracer panic
		err := t.tx.Commit()
		t.conn.bad = errors.Is(err, driver.ErrBadConn)
		return fault.ExplainCommit(err)
	})
}

// Undo cannot fail: a connection that could not roll back is given up.
func (t *transaction) Undo(ctx context.Context) error {
	ctx, cancel := finish.CleanupContext(ctx)
	defer cancel()
	defer context.AfterFunc(ctx, t.abort)()
	if t.conn.held.Raw(func(any) error { return t.tx.Rollback() }) != nil { // unless database/sql has closed the connection
		t.conn.bad = true
	}
	t.end()
	return nil
}

func (t *transaction) Abandon() {
	t.conn.bad = true
	t.end()
}

func (t *transaction) end() {
	t.release()
	t.abort()
}
