package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// These are the statements of the driver in driver.go.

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

// A result is a sql.Result that has been read. The real one locks the real connection, which
// another statement may have by the time that fn asks.
type result struct {
	id, rows       int64
	idErr, rowsErr error
}

func (r result) LastInsertId() (int64, error) { return r.id, r.idErr }
func (r result) RowsAffected() (int64, error) { return r.rows, r.rowsErr }

func readResult(live sql.Result, err error) (r result, _ error) {
	if err == nil {
		r.id, r.idErr = live.LastInsertId()
		r.rows, r.rowsErr = live.RowsAffected()
	}
	return r, err
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (r driver.Result, err error) {
	if host, asked := ctx.Value(askerKey{}).(*lend.Host); asked {
		*host = c.host()
		return result{}, nil
	}
	if c.last != nil && c.last.streaming && lend.ListsHook(query) {
		return nil, fault.ErrRowsOpen // lib/pq 1.10 would send it and end the rows, with no error
	}
	c.watch(query)
	err = c.route(ctx, func(t target) (err error) {
		exec := func() (result, error) { return readResult(t.ExecContext(ctx, query, arguments(args)...)) }
		if t.loan == nil {
			c.witness.Saw(query, nil)
			r, err = exec()
		} else {
			r, err = lend.Send(ctx, t.handle, query, exec)
		}
		return err
	})
	return r, err
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (answer driver.Rows, err error) {
	// database/sql does not unlock a transaction when a query panics, so that even its Rollback
	// hangs. Next is a safe place for the panic to come out.
	if c.loan != nil {
		defer func() {
			if p := recover(); p != nil {
				answer, err = panicked{p}, nil
			}
		}()
	}
	c.watch(query)
	r := &rows{libPQ: c.pool.LibPQ}
	if err := c.route(ctx, func(t target) error {
		if r.results = nil; t.loan == nil { // an attempt may have ended meanwhile
			c.witness.Saw(query, nil)
			c.last = r
			return r.start(t.QueryContext(ctx, query, arguments(args)...))
		}
		// In a transaction, database/sql calls Done in a goroutine that it does not wait for. A
		// context that never ends is spared that on a pool, and Gin's is not safe for it.
		if ctx.Done() == nil {
			ctx = context.WithoutCancel(ctx)
		}
		r.results = &lend.Results{}
		return r.results.Open(ctx, t.handle, query, r, func() error {
			err := t.loan.Conn.(*lent).querying(func() error { return r.start(t.QueryContext(ctx, query, arguments(args)...)) })
			if text, ok := t.querier.(*textTx); ok {
				r.cancel = text.cancel
			}
			return err
		})
	}); err != nil {
		return nil, err
	}
	return r, nil
}

// panicked are the rows of a query that has panicked.
type panicked struct{ value any }

func (panicked) Columns() []string           { return nil }
func (p panicked) Next([]driver.Value) error { panic(p.value) }
func (panicked) Close() error                { return errors.New("pgidem: the query panicked") }

func (c *conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

// PrepareContext only keeps the text, since each run of the statement may belong
// somewhere else. The exception is how lib/pq spells COPY, within a transaction.
func (c *conn) PrepareContext(ctx context.Context, query string) (_ driver.Stmt, err error) {
	s := &stmt{conn: c, query: query}
	if (c.tx != nil || c.loan != nil) && isCopy.MatchString(query) {
		if s.copy = (&copyIn{query: query, loan: c.loan, handle: c.handle}); c.tx != nil {
			s.copy.live, err = c.tx.PrepareContext(ctx, query)
		}
	}
	return s, err
}

type stmt struct {
	conn  *conn
	query string
	copy  *copyIn
}

var errNoContext = errors.New("pgidem: database/sql called the driver without a context")

func (*stmt) NumInput() int                              { return -1 }
func (*stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (*stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	if s.copy == nil {
		return s.conn.ExecContext(ctx, s.query, args)
	}
	r, err := s.copy.exec(ctx, arguments(args))
	return r, forSQL(err)
}

func (s *stmt) Close() error {
	if s.copy == nil {
		return nil
	}
	return s.copy.close()
}
