package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"reflect"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
)

// pooled is a connection that has been taken from the pool. Its calls go straight to the driver, since they have
// been through database/sql once already, in the stand-in. The sql.Conn keeps everyone else away meanwhile.
type pooled struct {
	pool Pool
	held *sql.Conn
	conn driverConn
	// pgx is set if conn is that of pgx's own driver, with no wrapper that would be passed over.
	pgx *pgx.Conn
	// bad keeps the connection out of the pool.
	bad bool
}

// A driverConn has what every Postgres driver has.
type driverConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ExecerContext
	driver.QueryerContext
}

// pgxConn is a connection of pgx's driver, or a wrapper that embeds one.
type pgxConn interface{ Conn() *pgx.Conn }

func (p Pool) take(ctx context.Context) (*pooled, error) {
	held, err := p.DB.Conn(ctx)
	if err != nil {
		return nil, err
	}
	c := &pooled{pool: p, held: held}
	_ = held.Raw(func(conn any) error {
		c.conn, _ = conn.(driverConn)
		return nil
	})
	if c.conn == nil {
		c.release()
		return nil, errors.New("pgidem: the driver lacks BeginTx, ExecContext or QueryContext; a wrapper has to pass those on")
	}
	if onPgx, ok := c.conn.(pgxConn); ok && reflect.Indirect(reflect.ValueOf(onPgx)).Type().PkgPath() == "github.com/jackc/pgx/v5/stdlib" {
		c.pgx = onPgx.Conn()
	}
	return c, nil
}

func (c *pooled) release() {
	if c.bad || c.pgx != nil && c.pgx.IsClosed() {
		_ = c.held.Raw(func(any) error { return driver.ErrBadConn })
	}
	_ = c.held.Close() // fails only if it is closed already
}

// note returns err, which is the driver's.
func (c *pooled) note(err error) error {
	c.bad = c.bad || errors.Is(err, driver.ErrBadConn)
	return err
}

// pastStale repeats try on another connection while it meets a dead one. After a restart of the server,
// every idle one may be dead. So try must be safe to repeat.
func (c *pooled) pastStale(ctx context.Context, try func() error) error {
	err := try()
	if err == nil {
		return nil
	}
	for stale := c.pool.DB.Stats().Idle; stale >= 0 && errors.Is(err, driver.ErrBadConn); stale-- {
		c.bad = true
		c.release()
		fresh, takeErr := c.pool.take(ctx)
		if takeErr != nil {
			return takeErr
		}
		*c = *fresh
		err = try()
	}
	return err
}

func (c *pooled) begin(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	tx, err := c.conn.BeginTx(ctx, options)
	c.bad = err != nil // it may be in a transaction that has failed
	return tx, err
}

// txDriver returns the attempt's driver of a transaction on c.
func (c *pooled) txDriver() *txDriver {
	d := &txDriver{Driver: anyDriver{c, c.disconnect}, pool: c.pool, sender: c, querier: c.held}
	if c.pgx != nil {
		d.Driver = &onpgx.Driver{Conn: c.pgx}
	}
	return d
}

func (c *pooled) disconnect() {
	c.bad = true
	_ = c.conn.Close() // the socket is closed whatever this returns
}

func (c *pooled) exec(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if err := c.convert(args); err != nil {
		return nil, err
	}
	result, err := c.conn.ExecContext(ctx, query, args)
	return result, c.note(err)
}

func (c *pooled) query(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := c.convert(args); err != nil {
		return nil, err
	}
	rows, err := c.conn.QueryContext(ctx, query, args)
	return rows, c.note(err)
}

// convert does to arguments what database/sql would for this driver.
func (c *pooled) convert(args []driver.NamedValue) (err error) {
	checker, checks := c.conn.(driver.NamedValueChecker)
	for i := range args {
		if checks {
			err = checker.CheckNamedValue(&args[i])
		}
		if !checks || errors.Is(err, driver.ErrSkip) {
			args[i].Value, err = driver.DefaultParameterConverter.ConvertValue(args[i].Value)
		}
		if err != nil {
			return fmt.Errorf("sql: converting argument $%d type: %w", i+1, err)
		}
	}
	return nil
}
