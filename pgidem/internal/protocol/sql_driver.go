package protocol

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"regexp"

	"github.com/jackc/pgx/v5"
)

// Nothing but database/sql can make a *sql.DB, *sql.Tx or *sql.Row, and existing code asks
// for those very types. So what stands in for a pool is a driver: each of its calls goes
// on to the transaction of the attempt in the context, or else to the pool.

// StandIn returns a *sql.DB that stands in for d.
func StandIn(d Database) *sql.DB { return sql.OpenDB(&sqlConnector{Joiner: Joiner{Database: d}}) }

type sqlConnector struct {
	Joiner
	// only is set if the connector serves a sqlGuard.
	only *Attempt
}

func (c *sqlConnector) Connect(context.Context) (driver.Conn, error) {
	return &sqlConn{connector: c}, nil
}
func (c *sqlConnector) Driver() driver.Driver            { return c }
func (c *sqlConnector) Open(string) (driver.Conn, error) { return &sqlConn{connector: c}, nil }

func (c *sqlConnector) Close() error {
	if c.only != nil || c.SQL == nil {
		return nil
	}
	return c.SQL.Close()
}

// A sqlGuard is to database/sql what a guard is to pgx.
type sqlGuard struct {
	db *sql.DB
	tx *sql.Tx
}

// SQLTx returns the guarded transaction, or nil unless a is an attempt on database/sql.
func (a *Attempt) SQLTx() *sql.Tx {
	if a == nil || a.sqlTx == nil {
		return nil
	}
	a.mu.Lock()
	lent, late := a.sqlGuard, a.ended && a.sqlGuard == nil
	if lent == nil {
		lent = &sqlGuard{db: sql.OpenDB(&sqlConnector{Joiner: Joiner{Database: poolOf(a.sqlTx)}, only: a})}
		lent.tx, _ = lent.db.Begin() // sends nothing, and cannot fail
		a.sqlGuard = lent
	}
	a.mu.Unlock()
	if late {
		lent.close()
	}
	return lent.tx
}

func (g *sqlGuard) close() {
	if g != nil {
		_ = g.tx.Rollback() // does nothing to an attempt that has ended
		_ = g.db.Close()
	}
}

// A sqlConn holds one of the pool's connections from when it first needs one until
// database/sql is done with it, so that the session of a sql.Conn stays one session.
type sqlConn struct {
	connector *sqlConnector
	pooled    *sql.Conn
	// In a transaction one of these is set: outside an attempt, or inside.
	tx     *sql.Tx
	inside *user
	// copying is the last COPY of the transaction.
	copying *sql.Stmt
}

type sqlQuerier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	PrepareContext(context.Context, string) (*sql.Stmt, error)
}

// route makes call on whatever serves ctx. If call leaves rows open in an attempt, it
// returns their hold.
func (c *sqlConn) route(ctx context.Context, query string, opens bool, call func(sqlQuerier) error) (*hold, error) {
	if c.tx != nil {
		return nil, call(c.tx)
	}
	u := c.inside
	if u == nil {
		a := c.connector.attempt(ctx)
		if a == nil {
			return nil, c.onPool(ctx, func() error { return call(c.pooled) })
		}
		u = &user{attempt: a, viaDB: true}
	}
	inAttempt := func() error { return call(u.attempt.sqlTx) }
	if !opens {
		return nil, forSQL(u.send(ctx, query, false, inAttempt))
	}
	h, err := u.start(ctx, query, inAttempt)
	return &h, forSQL(err)
}

// forSQL has an ended transaction match the error that database/sql has for one.
func forSQL(err error) error {
	if errors.Is(err, pgx.ErrTxClosed) {
		return fmt.Errorf("%w: %w", err, sql.ErrTxDone)
	}
	return err
}

// onPool makes call with c.pooled set. Like the pool, it passes over dead connections.
func (c *sqlConn) onPool(ctx context.Context, call func() error) error {
	if c.pooled != nil {
		return call()
	}
	if err := c.connector.Check(); err != nil {
		return err
	}
	return c.connector.pastStale(func() (err error) {
		_ = c.Close()
		if c.pooled, err = c.connector.SQL.Conn(ctx); err != nil {
			return err
		}
		return call()
	})
}

// IsValid is how database/sql says that it is done with c for now.
func (c *sqlConn) IsValid() bool { return c.Close() == nil }

func (c *sqlConn) Close() error {
	if c.pooled != nil {
		_ = c.pooled.Close() // fails only if it is closed already
		c.pooled = nil
	}
	return nil
}

// CheckNamedValue leaves arguments to the real driver.
func (*sqlConn) CheckNamedValue(*driver.NamedValue) error { return nil }

func arguments(values []driver.NamedValue) []any {
	args := make([]any, len(values))
	for i, v := range values {
		if args[i] = v.Value; v.Name != "" {
			args[i] = sql.Named(v.Name, v.Value)
		}
	}
	return args
}

func (c *sqlConn) Ping(ctx context.Context) error {
	return c.onPool(ctx, func() error { return c.pooled.PingContext(ctx) })
}

func (c *sqlConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (result driver.Result, err error) {
	_, err = c.route(ctx, query, false, func(q sqlQuerier) (err error) {
		result, err = q.ExecContext(ctx, query, arguments(args)...)
		return err
	})
	return result, err
}

func (c *sqlConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (_ driver.Rows, err error) {
	rows := &sqlRows{}
	if rows.hold, err = c.route(ctx, query, true, func(q sqlQuerier) (err error) {
		if rows.inner, err = q.QueryContext(ctx, query, arguments(args)...); err == nil {
			rows.describe()
		}
		return err
	}); err != nil {
		return nil, err
	}
	return rows, nil
}

func (c *sqlConn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *sqlConn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	if a := c.connector.only; a != nil {
		c.inside = &user{attempt: a}
		return c, nil
	}
	level, a := sql.IsolationLevel(options.Isolation), c.connector.attempt(ctx)
	if a == nil {
		return c, c.onPool(ctx, func() (err error) {
			c.tx, err = c.pooled.BeginTx(ctx, &sql.TxOptions{Isolation: level, ReadOnly: options.ReadOnly})
			return err
		})
	}
	n, err := a.begin(ctx, pgxLevel(level), options.ReadOnly)
	if err != nil {
		return nil, forSQL(err)
	}
	c.inside = &user{a, true, n}
	return c, nil
}

func pgxLevel(level sql.IsolationLevel) pgx.TxIsoLevel {
	for name, same := range sqlLevels {
		if same == level {
			return name
		}
	}
	if level == sql.LevelSnapshot {
		return pgx.RepeatableRead
	}
	return pgx.TxIsoLevel(level.String()) // which begin refuses
}

func (c *sqlConn) Commit() error   { return c.endTx(true) }
func (c *sqlConn) Rollback() error { return c.endTx(false) }

func (c *sqlConn) endTx(commit bool) error {
	tx, u := c.tx, c.inside
	if u != nil && c.copying != nil {
		// lib/pq sends nothing else during a COPY, and the attempt needs its connection back.
		_ = u.attempt.note(c.copying.Close()) // an error aborts the transaction
	}
	c.tx, c.inside, c.copying = nil, nil, nil
	switch {
	case tx != nil && commit:
		return tx.Commit()
	case tx != nil:
		return tx.Rollback()
	case u.nest != nil:
		return forSQL(u.nest.end(context.Background(), commit))
	case commit:
		return errMustCommit
	}
	u.attempt.rollBack()
	return nil
}

func (c *sqlConn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

var isCopy = regexp.MustCompile(`(?i)^copy\b`)

// PrepareContext only keeps the text, since each run of the statement may belong
// somewhere else. The exception is how lib/pq spells COPY, within a transaction.
func (c *sqlConn) PrepareContext(ctx context.Context, query string) (_ driver.Stmt, err error) {
	s := &sqlStmt{conn: c, query: query}
	if (c.tx != nil || c.inside != nil) && isCopy.MatchString(query) {
		_, err = c.route(ctx, query, false, func(q sqlQuerier) (err error) {
			if s.copying, err = q.PrepareContext(ctx, query); err == nil {
				c.copying = s.copying
			}
			return err
		})
	}
	return s, err
}
