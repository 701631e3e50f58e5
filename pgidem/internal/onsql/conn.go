package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/after"
	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

// A conn of the stand-in's serves one statement, one transaction or one sql.Conn, all in one session.
type conn struct {
	*connector
	// pooled is held from when it is first needed. Once a statement has been sent, either
	// onPool is true or session is the outermost attempt that it went to.
	pooled  *pooled
	onPool  bool
	session *attempt.Attempt
	// putBack is false if its user has discarded it.
	putBack bool

	// In a transaction, either tx is set, or failure is the answer to everything.
	tx      *attempt.Tx
	failure error
	// copy is the last that was prepared in it.
	copy *copyIn
	// due is what has waited for its transactions to end.
	due after.Due
}

// IsValid has database/sql close c when it is done with it, so that the next user starts a new session.
// It is not asked if c's user has discarded c.
func (c *conn) IsValid() bool {
	c.putBack = true
	return false
}

// CheckNamedValue leaves arguments to the real driver.
func (*conn) CheckNamedValue(*driver.NamedValue) error { return nil }

// Close runs the functions of AfterCommit, because only now is the connection free. database/sql calls Close inside
// Commit, with c locked. A function that reads a sql.Result of the transaction needs that lock, so the wait has a limit.
func (c *conn) Close() error {
	if c.pooled != nil {
		c.pooled.bad = c.pooled.bad || !c.putBack
		c.pooled.release()
	}
	if c.session != nil {
		driverOf(c.session).setter.CompareAndSwap(c, nil)
	}
	if len(c.due) == 0 {
		return nil
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		c.due.Run()
	}()
	select {
	case <-done:
	case <-time.After(serial.Timeout):
	}
	return nil
}

var (
	errOneSession = errors.New("pgidem: a sql.Conn is one session, so it cannot move into or out of an attempt; take a new one for each attempt")
	errSetByConn  = errors.New("pgidem: a sql.Conn has changed a setting, and inside an attempt other statements would share that; " +
		"send them on that sql.Conn, or after its Close")
)

// route is route.DB.Route for one session.
func (c *conn) route(ctx context.Context, call func(*attempt.Attempt) error) (joined bool, err error) {
	if c.session != nil && c.session.Over() {
		return true, errOneSession
	} else if c.session != nil && !attempt.InOrDetached(ctx) {
		ctx = attempt.With(ctx, c.session)
	}
	session := c.session
	joined, err = c.db.Route(ctx, func(a *attempt.Attempt) error {
		session = outermost(a)
		hasMoved := c.onPool || c.session != nil && c.session != session
		if hasMoved && !a.Over() {
			return a.Fail(errOneSession)
		}
		return call(a)
	})
	switch {
	case joined:
		c.session = session
		return true, err
	case c.session != nil:
		return true, errOneSession
	}
	c.onPool = true
	return false, c.takePooled(ctx)
}

func outermost(a *attempt.Attempt) *attempt.Attempt {
	if a.Enclosing() == nil {
		return a
	}
	return outermost(a.Enclosing())
}

// start starts a call in c's transaction, or in the attempt of ctx. The call is nil if c.pooled is to be used.
func (c *conn) start(ctx context.Context, query string, args []driver.NamedValue) (call *attempt.Call, err error) {
	s, joined := db.Statement{SQL: query, Args: arguments(args)}, true
	switch {
	case c.failure != nil:
		return nil, c.failure
	case c.tx != nil:
		call, err = c.tx.Start(ctx, s)
	default:
		joined, err = c.route(ctx, func(a *attempt.Attempt) (err error) {
			call, err = a.Start(ctx, s)
			return err
		})
	}
	if !joined {
		c.db.Observe(ctx, s)
	}
	if call == nil {
		return nil, forSQL(err)
	}
	setter := &driverOf(call.Attempt).setter
	if other := setter.Load(); other != nil && other != c {
		defer call.End(errSetByConn)
		return nil, call.Attempt.Fail(errSetByConn)
	} else if call.SetsSession() && c.tx == nil {
		setter.Store(c)
	}
	return call, nil
}

// forSQL has an ended transaction match the error that database/sql has for one.
func forSQL(err error) error {
	if errors.Is(err, fault.ErrTxClosed) {
		return fmt.Errorf("%w: %w", err, sql.ErrTxDone)
	}
	return err
}

func (c *conn) takePooled(ctx context.Context) (err error) {
	if c.pooled == nil {
		c.pooled, err = c.pool.take(ctx)
	}
	return err
}

// fromPool returns err, which is that of c.pooled. After driver.ErrBadConn database/sql tries again, and on the
// pool its last try would get a new connection. So this clears out the dead ones, by something that is safe to repeat.
func (c *conn) fromPool(ctx context.Context, err error) error {
	if errors.Is(err, driver.ErrBadConn) {
		_ = c.pooled.pastStale(ctx, func() error {
			_, err := c.pooled.exec(ctx, db.Ping, nil)
			return err
		})
	}
	return err
}

func (c *conn) Ping(ctx context.Context) error {
	if attempt.In(ctx) != nil { // which may hold the pool's last connection
		_, err := c.ExecContext(ctx, db.Ping, nil)
		return err
	}
	if err := c.takePooled(ctx); err != nil {
		return err
	}
	return c.fromPool(ctx, c.pooled.held.PingContext(ctx))
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (result driver.Result, err error) {
	if found, asked := ctx.Value(locateKey{}).(**attempt.Tx); asked {
		*found = c.tx
		return driver.ResultNoRows, c.failure
	}
	call, err := c.start(ctx, query, args)
	if err != nil {
		return nil, err
	} else if call == nil {
		result, err = c.pooled.exec(ctx, query, args)
		return result, c.fromPool(ctx, err)
	}
	err = serial.ErrPanicked // unless exec returns
	defer func() { call.End(err) }()
	return driverOf(call.Attempt).sender.exec(call.Context, query, args)
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (answer driver.Rows, err error) {
	call, err := c.start(ctx, query, args)
	if err != nil {
		return nil, err
	} else if call == nil {
		answer, err = c.pooled.query(ctx, query, args)
		return answer, c.fromPool(ctx, err)
	}
	answers, err := serial.Query(ctx, call.Lock(), call, func() (serial.Source[piece], error) {
		live, err := driverOf(call.Attempt).sender.query(call.Context, query, args)
		return &source{live: live}, err
	})
	if err != nil {
		return nil, err
	}
	first, _ := answers.Next()
	return &rows{columns: first.columns, answers: answers}, nil
}

// levelNames turns those of database/sql into Postgres's.
var levelNames = strings.NewReplacer("default", "", "snapshot", "repeatable read")

func (c *conn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	switch given := ctx.Value(givenKey{}).(type) {
	case *attempt.Tx:
		c.tx = given
		return c, nil
	case error:
		c.failure = given
		return c, nil
	}
	level := levelNames.Replace(strings.ToLower(sql.IsolationLevel(options.Isolation).String()))
	nested := attempt.TxOptions{Level: level, ReadOnly: options.ReadOnly, EndsWithContext: true}
	joined, err := c.route(ctx, func(a *attempt.Attempt) (err error) {
		c.tx, err = a.Begin(ctx, nested)
		return err
	})
	if joined || err != nil {
		return c, forSQL(err)
	}
	tx, err := c.pooled.begin(ctx, options)
	if err != nil {
		return nil, c.fromPool(ctx, err)
	}
	c.tx = c.db.OnPool(ctx, c.pooled.txDriver(), func(_ context.Context, commit bool) error {
		if commit {
			return c.pooled.note(tx.Commit())
		}
		return c.pooled.note(tx.Rollback())
	})
	return c, nil
}

func (c *conn) Commit() error   { return c.end(true) }
func (c *conn) Rollback() error { return c.end(false) }

func (c *conn) end(commit bool) error {
	t := c.tx
	if t == nil {
		return c.failure
	}
	if c.copy != nil {
		_ = c.copy.Close() // which database/sql would call too late; if it fails, so does a commit
	}
	c.tx, c.copy = nil, nil
	due, err := t.End(context.Background(), commit)
	c.due = append(c.due, due...)
	return forSQL(err)
}
