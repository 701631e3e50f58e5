package onsql

import (
	"context"
	"database/sql"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// lent is the transaction of a session. It implements lend.Conn.
type lent struct {
	tx sqlTx
	origin

	host lend.Host
	loan *lend.Loan
	// A panic inside a query leaves a sql.Tx locked, so that it can never end. wedged is true if
	// that has happened, and suspect if it may have.
	wedged, suspect atomic.Bool

	// guard is a transaction of the driver in driver.go, which leads to tx. It is made
	// when first asked for.
	mu      sync.Mutex
	guard   *sql.Tx
	guardDB *sql.DB
	revoked bool
}

func (l *lent) Lend(ctx context.Context) (context.Context, claim.Loan) {
	l.locate(ctx)
	ctx, l.loan = lend.Start(ctx, l, l.host)
	return ctx, l.loan
}

type askerKey struct{}

// locate finds out, once, what a caller's transaction lies in.
func (l *lent) locate(ctx context.Context) {
	if l.host != (lend.Host{}) {
		return
	}
	// fn has the very transaction that its own call was given.
	if around := lend.Find(ctx, func(loan *lend.Loan) bool {
		other, ok := loan.Conn.(*lent)
		return ok && other.tx == l.tx && !loan.Closed()
	}); around != nil {
		l.host = around.TxHandle().Host(nil)
	} else if l.ours { // its conn answers this, and sends nothing
		_, _ = l.tx.ExecContext(context.WithValue(context.Background(), askerKey{}, &l.host), "")
	}
}

// RawTxIn returns the transaction for an fn that is called with ctx. It has no guard.
func RawTxIn(ctx context.Context) *sql.Tx {
	l := lend.In(ctx).Conn.(*lent)
	l.loan.TxHandle().Expose()
	// A transaction of a stand-in's watches for savepoints itself, but tells only its own outcome.
	// Other drivers than that and pgx's may let what is sent for a hook spoil fn's open rows.
	if l.loan.IsTop() && (l.pool.Pgx || l.ours) {
		l.loan.TxHandle().Hide()
	}
	l.suspect.Store(true) // until fn has returned
	return l.tx.(*sql.Tx) // only a handler, which never gets this, has any other
}

// TxOf returns the guarded transaction of a loan, or nil unless that is on database/sql.
func TxOf(loan *lend.Loan) *sql.Tx {
	if loan == nil {
		return nil
	}
	l, ok := loan.Conn.(*lent)
	if !ok {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.guard == nil {
		// database/sql lets a transaction run only the statements that were prepared on its own DB.
		asGuard := context.WithValue(context.Background(), guardKey{}, loan)
		if standIn, ok := firstStandIns.Load(l.pool.DB); ok && standIn.(*sql.DB).Stats().MaxOpenConnections == 0 {
			l.guard, _ = standIn.(*sql.DB).BeginTx(asGuard, nil) // fails if it has just been closed
		}
		if l.guard == nil {
			l.guardDB = sql.OpenDB(&connector{pool: l.pool, forGuard: true})
			l.guard, _ = l.guardDB.BeginTx(asGuard, nil) // sends nothing, and cannot fail
		}
		if l.revoked {
			l.closeGuard()
		}
	}
	return l.guard
}

func (l *lent) Revoke(returned bool) {
	if returned {
		l.suspect.Store(false)
	}
	l.mu.Lock()
	made := l.guard != nil
	l.revoked = true
	l.mu.Unlock() // closing waits for a goroutine that holds RawBytes, which may ask for the guard
	if made {
		l.closeGuard()
	}
}

func (l *lent) closeGuard() {
	if _ = l.guard.Rollback(); l.guardDB != nil { // which does nothing to a loan that has ended
		_ = l.guardDB.Close()
	}
}

func (l *lent) Command(ctx context.Context, sql string) error {
	return l.run(ctx, claim.Statement{SQL: sql})
}

func (l *lent) Ask(ctx context.Context, sql string, args ...any) (answer string, err error) {
	err = l.querying(func() error { return l.run(ctx, claim.Statement{SQL: sql, Args: args, Dest: []any{&answer}}) })
	return answer, err
}

// querying leaves l wedged if query panics.
func (l *lent) querying(query func() error) error {
	was := l.wedged.Swap(true)
	err := query()
	l.wedged.Store(was)
	return err
}

func (*lent) Transient(err error) error {
	switch {
	case errors.Is(err, io.EOF): // from lib/pq
		return fault.ErrConnectionLost
	case fault.Transient(err):
		return err
	}
	return nil
}

var errWedged = errors.New("pgidem: the driver panicked in a query, which leaves a transaction of database/sql unable to commit")

// database/sql does not show the state of a transaction, so only a statement can tell.

func (l *lent) Lost() bool { return l.wedged.Load() }

func (l *lent) Health(ctx context.Context, failure error, resultsOpen bool) error {
	if l.Lost() {
		return errWedged
	}
	if resultsOpen {
		return fault.ErrRowsOpen
	}
	if failure != nil && ctx.Err() == nil {
		if err := l.Command(ctx, db.Ping); fault.SQLState(err) == fault.AlreadyAborted {
			return fault.Broken(fault.ErrAborted, failure)
		} else if err != nil {
			return fault.Broken(fault.ErrConnectionLost, failure)
		}
	}
	return nil
}

// undoWedged rolls back and then calls release, although Rollback may never return. In that case
// the pool has one connection fewer, as after any such panic, and Postgres ends its session.
func (l *lent) undoWedged(ctx context.Context, release func() error) {
	ctx, cancel := finish.Context(ctx)
	defer cancel()
	const patience = time.Second
	// This frees the key. A goroutine of fn's may still send something, so the session has to
	// stay in a transaction. If it cannot be sent, Rollback is left.
	_ = l.run(ctx, claim.Statement{SQL: db.RollBackAndChain}, claim.Statement{SQL: db.LimitIdle, Args: []any{patience.Milliseconds()}})
	done := make(chan struct{})
	go func() {
		defer close(done)
		_, _ = l.tx.Rollback(), release()
	}()
	select {
	case <-done:
	case <-time.After(patience):
	}
}
