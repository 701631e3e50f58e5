package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/perpool"
	"github.com/pgidem/idempotency/pgidem/internal/route"
)

// Nothing but database/sql can make a *sql.DB, *sql.Tx or *sql.Row, and existing code asks
// for those very types. So what stands in for a pool is a driver: each of its calls goes
// on to the transaction of the attempt in the context, or else to the pool.

// firstStandIns has the first stand-in for each pool, until that is closed.
var firstStandIns sync.Map

// StandIn returns a *sql.DB that stands in for p.
func (p Pool) StandIn() *sql.DB {
	standIn := sql.OpenDB(&connector{pool: p, db: route.DB{Pool: p}})
	firstStandIns.LoadOrStore(p.DB, standIn)
	perpool.Get(&states, p.DB).HasStandIn.Store(true)
	return standIn
}

type connector struct {
	pool Pool
	db   route.DB
}

func (c *connector) Connect(context.Context) (driver.Conn, error) { return c.Open("") }
func (c *connector) Driver() driver.Driver                        { return c }
func (c *connector) Open(string) (driver.Conn, error)             { return &conn{connector: c}, nil }

func (c *connector) Close() error {
	firstStandIns.Delete(c.pool.DB)
	return c.pool.DB.Close()
}

// anyPool makes transactions for pools that have no stand-in.
var anyPool = sync.OnceValue(func() *sql.DB { return sql.OpenDB(&connector{}) })

// givenKey has what a transaction is to be made of: an *attempt.Tx, or an error.
type givenKey struct{}

// wrap returns a transaction of db's that is made of given. It sends nothing, and is nil only if db is closed.
func wrap[Given any](db *sql.DB, given Given) *sql.Tx {
	tx, _ := db.BeginTx(context.WithValue(context.Background(), givenKey{}, given), nil)
	return tx
}

// FailedTx returns a transaction that answers err to everything. Roll it back in the end, for a goroutine of database/sql's.
func FailedTx(err error) *sql.Tx { return wrap(anyPool(), err) }

// TxIn returns the transaction for an fn that is called with ctx.
func TxIn(ctx context.Context) *sql.Tx { return TxOf(attempt.In(ctx)) }

// TxOf returns the transaction of an attempt, or nil unless that is on database/sql.
func TxOf(a *attempt.Attempt) *sql.Tx {
	if a == nil {
		return nil
	}
	d, ok := a.Conn.Driver.(*txDriver)
	if !ok {
		return nil
	}
	guard, _ := d.guards.LoadOrStore(a, sync.OnceValue(func() (tx *sql.Tx) {
		// database/sql lets a transaction run only the statements that were prepared on its own DB.
		// One that has a limit may have no connection to spare.
		if standIn, ok := firstStandIns.Load(d.pool.DB); ok && standIn.(*sql.DB).Stats().MaxOpenConnections == 0 {
			tx = wrap(standIn.(*sql.DB), a.Given())
		}
		if tx == nil {
			tx = wrap(anyPool(), a.Given())
		}
		go func() { // since Rollback waits for whoever is in a Scan
			<-a.Settled()
			d.guards.Delete(a)
			_ = tx.Rollback()
		}()
		return tx
	}))
	return guard.(func() *sql.Tx)()
}
