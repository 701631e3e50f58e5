package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"regexp"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// Nothing but database/sql can make a *sql.DB, *sql.Tx or *sql.Row, and existing code asks
// for those very types. So what stands in for a pool is a driver: each of its calls goes
// on to the transaction of the attempt in the context, or else to the pool.

// StandIn returns a *sql.DB that stands in for p.
func (p Pool) StandIn() *sql.DB { return sql.OpenDB(&connector{pool: p}) }

type connector struct {
	pool   Pool
	joiner lend.Joiner
	// only is set if the connector serves the guard of a loan.
	only *lend.Loan
}

func (c *connector) Connect(context.Context) (driver.Conn, error) { return c.Open("") }
func (c *connector) Driver() driver.Driver                        { return c }
func (c *connector) Open(string) (driver.Conn, error)             { return &conn{connector: c}, nil }

func (c *connector) Close() error {
	if c.only != nil {
		return nil
	}
	return c.pool.DB.Close()
}

// A conn holds one of the pool's connections from when it first needs one until
// database/sql is done with it, so that the session of a sql.Conn stays one session.
type conn struct {
	connector *connector
	pooled    *sql.Conn
	// In a transaction, tx is set outside an attempt, and loan and handle inside.
	tx     *sql.Tx
	loan   *lend.Loan
	handle lend.Handle
	// copying is the last COPY of the transaction.
	copying *sql.Stmt
}

type querier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	PrepareContext(context.Context, string) (*sql.Stmt, error)
}

// route makes call on whatever serves ctx. If call opens rows in an attempt, it returns
// their Results.
func route[T any](ctx context.Context, c *conn, query string, opens bool, call func(querier) (T, error)) (value T, results *lend.Results, err error) {
	if c.tx != nil {
		value, err = call(c.tx)
		return value, nil, err
	}
	loan, handle := c.loan, c.handle
	if loan == nil {
		if loan = c.connector.joiner.Join(ctx, c.connector.pool); loan == nil {
			err = c.onPool(ctx, func() (err error) { value, err = call(c.pooled); return err })
			return value, nil, err
		}
		handle = loan.DB()
	}
	inAttempt := func() (T, error) { return call(loan.Conn.(*lent).tx) }
	if opens {
		value, results, err = lend.Open(ctx, handle, query, inAttempt)
	} else {
		value, err = lend.Send(ctx, handle, query, false, inAttempt)
	}
	return value, results, forSQL(err)
}

// forSQL has an ended transaction match the error that database/sql has for one.
func forSQL(err error) error {
	if errors.Is(err, fault.ErrTxClosed) {
		return fmt.Errorf("%w: %w", err, sql.ErrTxDone)
	}
	return err
}

// onPool makes call with c.pooled set. Like the pool, it passes over dead connections.
func (c *conn) onPool(ctx context.Context, call func() error) error {
	if c.pooled != nil {
		return call()
	}
	return c.connector.pool.pastStale(func() (err error) {
		_ = c.Close()
		if c.pooled, err = c.connector.pool.DB.Conn(ctx); err != nil {
			return err
		}
		return call()
	})
}

// IsValid is how database/sql says that it is done with c for now.
func (c *conn) IsValid() bool { return c.Close() == nil }

func (c *conn) Close() error {
	if c.pooled != nil {
		_ = c.pooled.Close() // fails only if it is closed already
		c.pooled = nil
	}
	return nil
}

// CheckNamedValue leaves arguments to the real driver.
func (*conn) CheckNamedValue(*driver.NamedValue) error { return nil }

func arguments(values []driver.NamedValue) []any {
	args := make([]any, len(values))
	for i, v := range values {
		if args[i] = v.Value; v.Name != "" {
			args[i] = sql.Named(v.Name, v.Value)
		}
	}
	return args
}

func (c *conn) Ping(ctx context.Context) error {
	return c.onPool(ctx, func() error { return c.pooled.PingContext(ctx) })
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	result, _, err := route(ctx, c, query, false, func(q querier) (sql.Result, error) { return q.ExecContext(ctx, query, arguments(args)...) })
	return result, err
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	rows, results, err := route(ctx, c, query, true, func(q querier) (*standInRows, error) { return wrapRows(q.QueryContext(ctx, query, arguments(args)...)) })
	if err != nil {
		return nil, err
	}
	rows.results = results
	return rows, nil
}

func (c *conn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	if loan := c.connector.only; loan != nil {
		c.loan, c.handle = loan, loan.Tx()
		return c, nil
	}
	level, loan := sql.IsolationLevel(options.Isolation), c.connector.joiner.Join(ctx, c.connector.pool)
	if loan == nil {
		return c, c.onPool(ctx, func() (err error) {
			c.tx, err = c.pooled.BeginTx(ctx, &sql.TxOptions{Isolation: level, ReadOnly: options.ReadOnly})
			return err
		})
	}
	handle, err := loan.Begin(ctx, levelName(level), options.ReadOnly)
	if err != nil {
		return nil, forSQL(err)
	}
	c.loan, c.handle = loan, handle
	return c, nil
}

func levelName(level sql.IsolationLevel) string {
	for name, same := range levels {
		if same == level {
			return name
		}
	}
	if level == sql.LevelSnapshot {
		return "repeatable read"
	}
	return level.String() // which Begin refuses
}

func (c *conn) Commit() error   { return c.endTx(true) }
func (c *conn) Rollback() error { return c.endTx(false) }

func (c *conn) endTx(commit bool) error {
	tx, loan := c.tx, c.loan
	if loan != nil && c.copying != nil {
		// lib/pq sends nothing else during a COPY, and the attempt needs its connection back.
		_ = loan.Note(c.copying.Close()) // an error aborts the transaction
	}
	c.tx, c.loan, c.copying = nil, nil, nil
	switch {
	case tx != nil && commit:
		return tx.Commit()
	case tx != nil:
		return tx.Rollback()
	case c.connector.only == nil:
		return forSQL(c.handle.EndNested(context.Background(), commit))
	case commit:
		return fault.ErrMustNotCommit
	}
	_ = c.handle.Rollback(context.Background()) // fails only if the loan has ended
	return nil
}

func (c *conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

var isCopy = regexp.MustCompile(`(?i)^copy\b`)

// PrepareContext only keeps the text, since each run of the statement may belong
// somewhere else. The exception is how lib/pq spells COPY, within a transaction.
func (c *conn) PrepareContext(ctx context.Context, query string) (_ driver.Stmt, err error) {
	s := &stmt{conn: c, query: query}
	if (c.tx != nil || c.loan != nil) && isCopy.MatchString(query) {
		if s.copying, _, err = route(ctx, c, query, false, func(q querier) (*sql.Stmt, error) { return q.PrepareContext(ctx, query) }); err == nil {
			c.copying = s.copying
		}
	}
	return s, err
}
