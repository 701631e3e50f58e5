package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// Nothing but database/sql can make a *sql.DB, *sql.Tx or *sql.Row, and existing code asks
// for those very types. So what stands in for a pool is a driver: each of its calls goes
// on to the transaction of the attempt in the context, or else to the pool.

// firstStandIns has the first stand-in for each pool, until that is closed.
var firstStandIns sync.Map

// StandIn returns a *sql.DB that stands in for p.
func (p Pool) StandIn() *sql.DB {
	standIn := sql.OpenDB(&connector{pool: p})
	firstStandIns.LoadOrStore(p.DB, standIn)
	return standIn
}

type connector struct {
	pool   Pool
	joiner lend.Joiner
	// forGuard is true if it serves only one transaction.
	forGuard bool
	// failure, if set, is the answer to everything but BeginTx.
	failure error
}

// FailedTx returns a transaction that answers err to everything.
func FailedTx(err error) *sql.Tx {
	db := sql.OpenDB(&connector{forGuard: true, failure: err})
	defer db.Close()
	tx, _ := db.Begin()                                       // sends nothing, and cannot fail
	time.AfterFunc(time.Minute, func() { _ = tx.Rollback() }) // which ends a goroutine of database/sql's
	return tx
}

func (c *connector) Connect(context.Context) (driver.Conn, error) { return c.Open("") }
func (c *connector) Driver() driver.Driver                        { return c }
func (c *connector) Open(string) (driver.Conn, error)             { return &conn{connector: c}, nil }

func (c *connector) Close() error {
	if c.forGuard {
		return nil
	}
	firstStandIns.Delete(c.pool.DB)
	return c.pool.DB.Close()
}

// A conn serves one statement, one transaction or one sql.Conn, all in one session.
type conn struct {
	*connector
	// pooled is held from when it is first needed. Once a statement has been sent, either
	// onPool is true or session is the loan that it went to.
	pooled  *sql.Conn
	onPool  bool
	session *lend.Loan
	witness lend.Witness

	// In a transaction, tx and outcome are set outside an attempt, and loan and handle inside.
	tx      *sql.Tx
	outcome *lend.Outcome
	loan    *lend.Loan
	handle  lend.Handle
	// textSavepoints is true if the transaction may have been given a savepoint.
	textSavepoints atomic.Bool
	// last are the rows of its latest query, if that was outside an attempt.
	last *rows
	// hooks has a function for each of its commits that has any.
	hooks []func()
}

// IsValid has database/sql discard c when it is done with it. A sql.Result locks the conn that
// it came from, and the next user of that could be waiting for a row lock of the same attempt's.
func (*conn) IsValid() bool { return false }

// Close runs the hooks, because only here is it known that c is no sql.Conn that needs its session
// again. database/sql calls it within Commit, and holds on to c meanwhile. A hook that needs c, for a
// sql.Result or as the last of a stand-in's limit, would wait for ever if Close did.
func (c *conn) Close() error {
	if c.release(); len(c.hooks) == 0 {
		return nil
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for _, run := range slices.Backward(c.hooks) {
			defer run()
		}
	}()
	select {
	case <-done:
	case <-time.After(hookPatience):
	}
	return nil
}

const hookPatience = 5 * time.Second

func (c *conn) release() {
	if c.pooled != nil {
		_ = c.pooled.Close() // fails only if it is closed already
		c.pooled = nil
	}
}

// A target is where a call goes: a transaction or a connection of the pool's.
type target struct {
	querier
	// loan and handle are set inside an attempt.
	loan   *lend.Loan
	handle lend.Handle
}

type querier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
}

var errOneSession = errors.New("pgidem: a sql.Conn is one session, so it cannot move into or out of an attempt; " +
	"take a new one for each attempt, and there take advisory locks for the transaction")

// inSession keeps a call whose context has no attempt in the one that c has joined, if any.
func (c *conn) inSession(ctx context.Context) context.Context {
	if c.session != nil && !lend.Decided(ctx) {
		return lend.With(ctx, c.session)
	}
	return ctx
}

// route makes call on whatever serves ctx.
func (c *conn) route(ctx context.Context, call func(target) error) error {
	switch {
	case c.failure != nil:
		return c.failure
	case c.tx != nil:
		return call(target{querier: c.tx})
	case c.loan != nil:
		return forSQL(call(target{c.loan.Conn.(*lent).tx, c.loan, c.handle}))
	case c.session != nil && c.session.Closed():
		return errOneSession
	}
	session := c.session
	joined, err := c.joiner.Route(c.inSession(ctx), c.pool, func(loan *lend.Loan) error {
		if c.onPool || c.session != nil && c.session != loan.Root() {
			return errOneSession
		}
		session = loan.Root()
		return call(target{loan.Conn.(*lent).tx, loan, loan.DBHandle()})
	})
	switch {
	case joined:
		c.session = session
		return forSQL(err)
	case c.session != nil:
		return errOneSession
	}
	c.onPool, c.witness = true, lend.Astray(ctx, c.pool)
	return c.withPooled(ctx, func() error { return call(target{querier: c.pooled}) })
}

// forSQL has an ended transaction match the error that database/sql has for one.
func forSQL(err error) error {
	if errors.Is(err, fault.ErrTxClosed) {
		return fmt.Errorf("%w: %w", err, sql.ErrTxDone)
	}
	return err
}

// withPooled makes call, once, with c.pooled set.
func (c *conn) withPooled(ctx context.Context, call func() error) (err error) {
	if c.pooled == nil {
		if c.pooled, err = c.pool.DB.Conn(ctx); err != nil {
			return err
		}
	}
	if err = call(); errors.Is(err, driver.ErrBadConn) {
		// database/sql now tries again, and on the pool its last try would get a new connection.
		// So clear out the dead ones, by something that is safe to repeat.
		c.release()
		_ = c.pool.pastStale(func() error {
			idle, err := c.pool.DB.Conn(ctx)
			if err != nil {
				return err
			}
			defer idle.Close()
			return idle.PingContext(ctx)
		})
	}
	return err
}

func (c *conn) Ping(ctx context.Context) error {
	return c.withPooled(ctx, func() error { return c.pooled.PingContext(ctx) })
}

func (c *conn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

// guardKey has the loan whose guard is being begun.
type guardKey struct{}

func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	if c.failure != nil {
		return c, nil
	}
	if loan, ok := ctx.Value(guardKey{}).(*lend.Loan); ok {
		c.loan, c.handle = loan, loan.TxHandle()
		return c, nil
	}
	level := sql.IsolationLevel(options.Isolation)
	nested := lend.TxOptions{Level: levelName(level), ReadOnly: options.ReadOnly, Cancelled: ctx.Done()}
	return c, c.route(ctx, func(t target) (err error) {
		if t.loan == nil {
			c.tx, err = c.pooled.BeginTx(ctx, &sql.TxOptions{Isolation: level, ReadOnly: options.ReadOnly})
			if err == nil {
				c.outcome = lend.BegunOnPool(ctx, c.pool)
			}
		} else if c.handle, err = c.joiner.Begin(ctx, t.loan, nested); err == nil {
			c.loan = t.loan
		}
		return err
	})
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

// host is what a call in c's transaction lies in.
func (c *conn) host() lend.Host {
	if c.loan != nil {
		return c.handle.Host(nil).Watched(&c.textSavepoints)
	}
	return c.outcome.Host().Watched(&c.textSavepoints)
}

// watch is for the sake of an idemsql.Do in c's transaction, whose fn gets that itself.
func (c *conn) watch(query string) {
	if (c.tx != nil || c.loan != nil) && lend.MayMakeSavepoint(query) {
		if c.textSavepoints.Store(true); c.tx != nil {
			c.outcome.Hide()
		}
	}
}

func (c *conn) Commit() error   { return c.endTx(true) }
func (c *conn) Rollback() error { return c.endTx(false) }

func (c *conn) endTx(commit bool) (err error) {
	if c.failure != nil {
		return c.failure
	}
	tx, outcome := c.tx, c.outcome
	switch c.tx, c.loan = nil, nil; {
	case tx == nil:
		outcome, err = c.handle.Outcome(), forSQL(c.handle.End(context.Background(), commit))
	case commit:
		ask := (&lent{tx: tx, origin: origin{begunUnder: context.Background()}}).Ask
		if err = outcome.BeforeCommit(context.Background(), ask); err == nil || fault.SQLState(err) != "" {
			err = tx.Commit() // which has the driver's own error for an aborted transaction
		} else {
			_ = tx.Rollback()
		}
		outcome.Settle(err == nil)
	default:
		err = tx.Rollback()
		outcome.Settle(false)
	}
	if run := outcome.TakeHooks(); run != nil {
		c.hooks = append(c.hooks, run)
	}
	return err
}
