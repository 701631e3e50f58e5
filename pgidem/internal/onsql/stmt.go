package onsql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/sqltext"
)

func (c *conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

// PrepareContext only keeps the text, since each run of the statement may belong somewhere else.
func (c *conn) PrepareContext(_ context.Context, query string) (driver.Stmt, error) {
	if c.tx != nil {
		if isCopy, plain := sqltext.IsCopy(query); isCopy {
			c.copy = &copyIn{stmt: stmt{c, query}, divisible: plain}
			return c.copy, nil
		}
	}
	return stmt{c, query}, nil
}

type stmt struct {
	conn  *conn
	query string
}

var errNoContext = errors.New("pgidem: database/sql called the driver without a context")

func (stmt) NumInput() int                              { return -1 }
func (stmt) Close() error                               { return nil }
func (stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }

func (s stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

func (s stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.query, args)
}

// A copyIn is lib/pq's COPY: a statement that takes a row with each Exec, and ends with an Exec
// that has none. It keeps the connection meanwhile, as a serial.Stream. It makes way for another
// call by ending, and goes on in a new COPY.
type copyIn struct {
	stmt
	// divisible is false if it has options. With a header, it would not mean the same in two parts.
	divisible bool

	mu sync.Mutex
	// call and live are set during a part. copied and err are from the parts that have ended.
	call   *attempt.Call
	live   *sql.Stmt
	copied int64
	err    error
}

func (c *copyIn) ExecContext(ctx context.Context, row []driver.NamedValue) (_ driver.Result, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.call == nil && c.err == nil {
		if c.call, err = c.conn.start(ctx, c.query, nil); err != nil {
			return nil, err
		}
		c.live, c.err = driverOf(c.call.Attempt).querier.PrepareContext(ctx, c.query)
	}
	if c.err == nil && len(row) > 0 {
		c.call.Lock().Working()
		_, err = c.live.ExecContext(ctx, arguments(row)...) // lib/pq keeps an error that spoils the COPY
		c.call.Lock().Idling()
		if wanted := c.call.Lock().Stream(c); wanted && c.divisible {
			c.endPart()
		}
		return driver.RowsAffected(0), cmp.Or(err, c.err)
	}
	c.endPart()
	copied := c.copied
	c.copied = 0 // so that the statement can be run again
	return driver.RowsAffected(copied), c.err
}

func (c *copyIn) endPart() {
	if c.call == nil {
		return
	}
	c.call.Lock().Working()
	if c.live != nil {
		result, err := c.live.Exec()
		if err == nil {
			copied, _ := result.RowsAffected() // cannot fail
			c.copied += copied
		}
		c.err = cmp.Or(c.err, err, c.live.Close())
	}
	c.call.End(c.err)
	c.call = nil
}

func (c *copyIn) MakeWay(context.Context) {
	if c.divisible {
		_ = c.Close() // the next Exec reports it
	}
}

func (c *copyIn) Abort() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.call != nil {
		c.err = c.call.Abort()
		c.endPart()
	}
}

// Close sends the rest, as lib/pq's does.
func (c *copyIn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.call == nil {
		return nil
	}
	c.endPart()
	return c.err
}
