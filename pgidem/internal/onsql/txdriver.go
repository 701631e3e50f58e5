package onsql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/route"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A txDriver is a transaction of database/sql's kind. The library's own statements go through
// Driver, which is pgx's or an anyDriver, and fn's through sender.
type txDriver struct {
	session.Driver
	pool    Pool
	sender  sender
	querier querier
	// guards has the *sql.Tx of each attempt that has asked for one, until that has ended.
	guards sync.Map
	// setter is a conn that has changed a setting of the session, and is still open.
	setter atomic.Pointer[conn]
}

// A sender is a pooled connection, or a caller's transaction.
type sender interface {
	exec(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error)
	query(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error)
}

// A querier is the same session as database/sql has it: a *sql.Conn or a *sql.Tx.
type querier interface {
	PrepareContext(context.Context, string) (*sql.Stmt, error)
}

func driverOf(a *attempt.Attempt) *txDriver { return a.Conn.Driver().(*txDriver) }

// Pool implements route.Driver.
func (d *txDriver) Pool() route.Pool { return d.pool }

// anyDriver implements session.Driver with what every driver can do.
type anyDriver struct {
	sender     sender
	disconnect func()
}

// Send sends statements one after another: database/sql has no pipelining.
func (d anyDriver) Send(ctx context.Context, statements ...db.Statement) (done int, err error) {
	for ; done < len(statements); done++ {
		if err := d.sendOne(ctx, &statements[done]); errors.Is(err, io.EOF) { // from lib/pq
			return done, fmt.Errorf("%w: %w", fault.ErrConnectionLost, err)
		} else if err != nil {
			return done, err
		}
	}
	return done, nil
}

func (d anyDriver) sendOne(ctx context.Context, s *db.Statement) error {
	args := make([]driver.NamedValue, len(s.Args))
	for i, arg := range s.Args {
		args[i] = driver.NamedValue{Ordinal: i + 1, Value: db.Portable(arg)}
	}
	if s.Dest == nil {
		_, err := d.sender.exec(ctx, s.SQL, args)
		return err
	}
	rows, err := d.sender.query(ctx, s.SQL, args)
	if err != nil {
		return err
	}
	return cmp.Or(s.Scan(db.NewRows(rows, len(s.Dest))), rows.Close())
}

// Health has to ask, since database/sql does not show the state of a transaction.
func (d anyDriver) Health(ctx context.Context, lastFailed bool) error {
	if !lastFailed {
		return nil
	}
	ctx, cancel := finish.CleanupContext(ctx)
	defer cancel()
	switch _, err := d.Send(ctx, db.Statement{SQL: db.Ping}); {
	case err == nil:
		return nil
	case fault.SQLState(err) == fault.AlreadyAborted:
		return fault.ErrAborted
	case errors.Is(err, sql.ErrTxDone):
		return fault.ErrTxEnded
	}
	return fault.ErrConnectionLost
}

func (anyDriver) ShortcutPays(context.Context) (bool, error) { return false, nil }
func (anyDriver) HasPoolHooks() bool                         { return false }
func (anyDriver) RunPoolHooks(context.Context) error         { return nil }
func (d anyDriver) Disconnect(context.Context)               { d.disconnect() }
