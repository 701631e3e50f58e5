package onsql

import (
	"cmp"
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
	c := &connector{pool: p, db: route.DB{Pool: p}}
	c.standIn = sql.OpenDB(c)
	firstStandIns.LoadOrStore(p.DB, c.standIn)
	perpool.Get(&states, p.DB).HasStandIn.Store(true)
	return c.standIn
}

// A connector is that of a stand-in or, if it is zero, of one transaction.
type connector struct {
	standIn *sql.DB
	pool    Pool
	db      route.DB
}

func (c *connector) Connect(context.Context) (driver.Conn, error) { return c.Open("") }
func (c *connector) Driver() driver.Driver                        { return c }

// Open moves a limit from the stand-in to the pool. On the stand-in, calls that wait for an attempt's locks
// could keep that attempt's next statement out.
func (c *connector) Open(string) (driver.Conn, error) {
	if c.standIn != nil {
		if limit := c.standIn.Stats().MaxOpenConnections; limit > 0 {
			c.pool.DB.SetMaxOpenConns(min(limit, cmp.Or(c.pool.DB.Stats().MaxOpenConnections, limit)))
			c.standIn.SetMaxOpenConns(0)
		}
	}
	return &conn{connector: c}, nil
}

func (c *connector) Close() error {
	if c.standIn == nil {
		return nil
	}
	firstStandIns.Delete(c.pool.DB)
	return c.pool.DB.Close()
}

// givenKey has what a transaction is to be made of: an *attempt.Tx, or an error.
type givenKey struct{}

// wrap returns a transaction that is made of given, and sends nothing. database/sql lets a transaction run
// only the statements that were prepared on its own DB, so that is the first stand-in for p, if there is one.
func wrap[Given any](p Pool, given Given) (tx *sql.Tx) {
	ctx := context.WithValue(context.Background(), givenKey{}, given)
	if standIn, ok := firstStandIns.Load(p.DB); ok {
		tx, _ = standIn.(*sql.DB).BeginTx(ctx, nil) // fails if it has just been closed
	}
	if tx == nil {
		db := sql.OpenDB(&connector{})
		defer db.Close()
		tx, _ = db.BeginTx(ctx, nil) // cannot fail
	}
	return tx
}

// FailedTx returns a transaction that answers err to everything. Roll it back in the end, for a goroutine of database/sql's.
func FailedTx(err error) *sql.Tx { return wrap(Pool{}, err) }

// TxIn returns the transaction for an fn that is called with ctx.
func TxIn(ctx context.Context) *sql.Tx { return TxOf(attempt.In(ctx)) }

// TxOf returns the transaction of an attempt, or nil unless that is on database/sql.
func TxOf(a *attempt.Attempt) *sql.Tx {
	if a == nil {
		return nil
	}
	d, ok := a.Conn.Driver().(*txDriver)
	if !ok {
		return nil
	}
	guard, _ := d.guards.LoadOrStore(a, sync.OnceValue(func() *sql.Tx {
		tx := wrap(d.pool, a.Given())
		go func() { // since Rollback waits for whoever is in a Scan
			<-a.Settled()
			d.guards.Delete(a)
			_ = tx.Rollback()
		}()
		return tx
	}))
	return guard.(func() *sql.Tx)()
}
