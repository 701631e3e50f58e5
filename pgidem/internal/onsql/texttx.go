package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"reflect"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// A sqlTx is a *sql.Tx or a *textTx.
type sqlTx interface {
	querier
	PrepareContext(context.Context, string) (*sql.Stmt, error)
	Rollback() error
}

// beginAsText returns what conn's BeginTx would do at an isolation level, or "" if that is
// not known. A connector may wrap a known driver's connections, and do more there.
func beginAsText(conn *sql.Conn, level string) (command string) {
	if level != "" {
		level = " ISOLATION LEVEL " + level
	}
	_ = conn.Raw(func(conn any) error {
		switch reflect.TypeOf(conn).String() {
		case "*stdlib.Conn":
			command = "BEGIN" + level
		case "*pq.conn":
			// lib/pq pools a connection that was left in a transaction, and refuses it in BeginTx.
			// NOT DEFERRABLE means nothing to a writer, but fails once a transaction has had a query.
			command = "BEGIN" + level + " READ WRITE NOT DEFERRABLE"
		}
		return nil
	})
	return command
}

// A textTx is a transaction whose BEGIN and COMMIT travel with other statements, as those of a sql.Tx cannot.
// database/sql does not know of it, so it does for itself what a sql.Tx adds to a sql.Conn.
// Its calls must not overlap, and each ends the rows or the COPY of the one before.
type textTx struct {
	conn *sql.Conn
	// ctx is what BeginTx would have been given.
	ctx context.Context

	rows   *sql.Rows
	cancel context.CancelFunc
	copy   *sql.Stmt
	// After a panic in a query, conn waits for ever when it closes, as any call may make it do.
	wedged bool
}

// do makes a call on the connection, once that is free.
func do[T any](ctx context.Context, t *textTx, call func() (T, error)) (value T, err error) {
	if t.wedged {
		return value, errWedged
	}
	if err := ctx.Err(); err != nil { // or the driver would give up the connection
		return value, err
	}
	t.free(ctx)
	if value, err = call(); errors.Is(err, sql.ErrConnDone) { // a sql.Conn closes at the first ErrBadConn
		err = driver.ErrBadConn
	}
	return value, err
}

// free closes what fn has left open. A sql.Conn could not even close while it had rows.
func (t *textTx) free(ctx context.Context) {
	if t.rows != nil {
		stop := context.AfterFunc(ctx, t.cancel) // closing reads them to their end
		_ = t.rows.Close()
		stop()
		t.cancel()
	}
	if t.copy != nil {
		_ = t.copy.Close()
	}
	t.rows, t.copy = nil, nil
}

func (t *textTx) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return do(ctx, t, func() (sql.Result, error) { return t.conn.ExecContext(ctx, query, args...) })
}

func (t *textTx) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return do(ctx, t, func() (_ *sql.Rows, err error) {
		ctx, t.cancel = context.WithCancel(ctx)
		t.wedged = true
		defer func() {
			if t.rows == nil {
				t.cancel()
			}
			if t.wedged {
				hangUp(t.conn)
			}
		}()
		t.rows, err = t.conn.QueryContext(ctx, query, args...)
		t.wedged = false
		return t.rows, err
	})
}

func (t *textTx) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	return do(ctx, t, func() (_ *sql.Stmt, err error) {
		t.copy, err = t.conn.PrepareContext(ctx, query)
		return t.copy, err
	})
}

func (t *textTx) Rollback() error {
	_, err := t.ExecContext(t.ctx, db.RollBack)
	if err != nil && !t.wedged {
		t.free(t.ctx)
		drop(t.conn) // which may still be in the transaction
	}
	return err
}
