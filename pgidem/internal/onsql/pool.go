// Package onsql is the database/sql driver: its sessions, the transaction that fn gets,
// and what stands in for a pool.
package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"reflect"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// A Pool implements serve.Pool. Pools are compared, so keep whole what PoolOf returns.
type Pool struct {
	DB *sql.DB
	// LibPQ is true of lib/pq, which takes two round trips for a statement with parameters.
	LibPQ bool
	// Pgx is true of pgx's driver.
	Pgx bool
}

// PoolOf returns the Pool of db or, if db stands in for a pool, of that pool.
func PoolOf(db *sql.DB) Pool {
	if db == nil {
		return Pool{}
	}
	switch driver := db.Driver().(type) {
	case nil:
		return Pool{DB: db}
	case *connector:
		return driver.pool
	default:
		name := reflect.TypeOf(driver).String()
		return Pool{DB: db, LibPQ: name == "*pq.Driver", Pgx: name == "*stdlib.Driver"}
	}
}

// Check returns an error if there is no pool.
func (p Pool) Check() error {
	if p.DB == nil {
		return fault.ErrNilPool
	}
	return nil
}

func (p Pool) usage() (used, size int) {
	stats := p.DB.Stats()
	return stats.InUse, stats.MaxOpenConnections
}

// Gate returns a gate on p, which may be resized at any time.
func (p Pool) Gate() admit.Gate {
	return admit.NewGate(p.DB, func() int { return p.DB.Stats().MaxOpenConnections })
}

// Peek implements serve.Pool.
func (p Pool) Peek(ctx context.Context, statements []claim.Statement, connected func()) error {
	return p.pastStale(func() error {
		conn, err := p.DB.Conn(ctx)
		if err != nil {
			return fmt.Errorf("%w: %w", fault.ErrNoConnection, err)
		}
		panicked := true
		defer func() {
			if panicked {
				go drop(conn) // which waits for ever after a panic in a driver's query
			}
		}()
		connected()
		err = p.together(ctx, conn, false, claim.Peeking(statements), func(s *claim.Statement) error { return runOne(ctx, conn, s) })
		if panicked = false; err != nil {
			// database/sql does not know of the transaction. And until conn is gone, whoever comes next may have to wait.
			drop(conn)
		}
		_ = conn.Close()
		return err
	})
}

// MayWait implements serve.Pool. Whoever waits is handed a connection that was opened in another's context,
// and a connector may have picked the database by that.
func (Pool) MayWait() bool { return false }

// drop closes conn, and keeps its connection out of the pool.
func drop(conn *sql.Conn) { _ = conn.Raw(func(any) error { return driver.ErrBadConn }) }

// hangUp ends the session of a conn that a panic has left unable to close.
func hangUp(conn *sql.Conn) { _ = conn.Raw(func(conn any) error { return conn.(driver.Conn).Close() }) }

// Transaction returns the session of a transaction on p.
func (p Pool) Transaction(gate admit.Gate) claim.Session {
	return &transaction{lent: lent{origin: origin{pool: p}}, gate: gate}
}

// Savepoint returns the session of a savepoint in a loan that p owns.
func (p Pool) Savepoint(in *lend.Loan) claim.Session {
	return &savepoint{lent: lent{tx: TxOf(in), origin: origin{pool: p, begunUnder: context.Background()}, host: in.TxHandle().Host(nil)}}
}

// Owns implements lend.Pool.
func (p Pool) Owns(loan *lend.Loan) bool {
	l, ok := loan.Conn.(*lent)
	return ok && l.pool == p
}

// pastStale repeats try while it meets a dead connection. After a restart of the server,
// every idle one may be dead.
func (p Pool) pastStale(try func() error) error {
	err := try()
	if errors.Is(err, driver.ErrBadConn) {
		for stale := p.DB.Stats().Idle; stale >= 0 && errors.Is(err, driver.ErrBadConn); stale-- {
			err = try()
		}
	}
	return err
}
