// Package behaviour holds the tests that every way into the protocol must pass,
// whatever its driver and however the table is laid out.
package behaviour

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// An Order is the result that the tests store.
type Order struct{ ID int64 }

// Work is the fn of a call.
type Work func(context.Context, Tx) (Order, error)

// Tx is a transaction of any driver.
type Tx interface {
	Do(ctx context.Context, key pgidem.Key, fingerprint []byte, work Work, opts ...pgidem.Option) (pgidem.Result[Order], error)
	// Int runs a query that selects one integer.
	Int(ctx context.Context, sql string) (int64, error)
	Commit(ctx context.Context) error
	Rollback(ctx context.Context) error
}

// Begin starts a transaction.
type Begin func(context.Context, pgx.TxIsoLevel) (Tx, error)

// An Entry is one way into the protocol.
type Entry struct {
	Connect func(t *testing.T, connString string) Begin
	// OwnsTx is true if Do commits by itself, and the rest of Tx does nothing.
	OwnsTx bool
	// NoRaces leaves out the cases in which calls race, for an entry that differs from
	// a tested one only in how it encodes queries.
	NoRaces bool
	// Batches is true if its Tx is a batcher.
	Batches bool
	// Skip names cases that do not apply.
	Skip []string
	// Database, if set, takes the place of testdb.URL.
	Database func(testing.TB) string
	// Prepare, if set, changes each migrated database before its test.
	Prepare func(t *testing.T, pool *pgxpool.Pool)
}

// Do is pgidem.Do on a pool configured as given.
func Do(configure ...func(*pgxpool.Config)) Entry {
	return Entry{Batches: true, Connect: func(t *testing.T, connString string) Begin {
		pool := testdb.Connect(t, connString, configure...)
		return func(ctx context.Context, level pgx.TxIsoLevel) (Tx, error) {
			tx, err := pool.BeginTx(ctx, pgx.TxOptions{IsoLevel: level})
			return pgxTx{tx}, err
		}
	}}
}

// Run is pgidem.Run on a pool configured as given.
func Run(configure ...func(*pgxpool.Config)) Entry {
	return Entry{OwnsTx: true, Connect: func(t *testing.T, connString string) Begin {
		pool := testdb.Connect(t, connString, configure...)
		return func(_ context.Context, level pgx.TxIsoLevel) (Tx, error) {
			return runTx{pool: pool, level: level}, nil
		}
	}}
}

type pgxTx struct{ pgx.Tx }

func (w Work) onPgx(ctx context.Context, tx pgx.Tx) (Order, error) { return w(ctx, pgxTx{tx}) }

func (tx pgxTx) Do(ctx context.Context, key pgidem.Key, fingerprint []byte, work Work, opts ...pgidem.Option) (pgidem.Result[Order], error) {
	return pgidem.Do(ctx, tx.Tx, key, fingerprint, work.onPgx, opts...)
}

func (tx pgxTx) DoBatch(ctx context.Context, items []pgidem.Item, work BatchWork, opts ...pgidem.Option) ([]pgidem.ItemResult[Order], error) {
	return pgidem.DoBatch(ctx, tx.Tx, items, func(ctx context.Context, tx pgx.Tx, fresh []int) ([]Order, error) { return work(ctx, pgxTx{tx}, fresh) }, opts...)
}

func (tx pgxTx) Int(ctx context.Context, sql string) (n int64, err error) {
	err = tx.QueryRow(ctx, sql).Scan(&n)
	return n, err
}

type runTx struct {
	Tx
	pool  *pgxpool.Pool
	level pgx.TxIsoLevel
}

func (tx runTx) Do(ctx context.Context, key pgidem.Key, fingerprint []byte, work Work, opts ...pgidem.Option) (pgidem.Result[Order], error) {
	return pgidem.Run(ctx, tx.pool, key, fingerprint, work.onPgx, append([]pgidem.Option{pgidem.WithIsolation(tx.level)}, opts...)...)
}

func (runTx) Commit(context.Context) error   { return nil }
func (runTx) Rollback(context.Context) error { return nil }

const insertOrder = "INSERT INTO orders (item) VALUES ('tea') RETURNING id"

// Create is the usual Work: it inserts an order.
func Create(ctx context.Context, tx Tx) (Order, error) {
	id, err := tx.Int(ctx, insertOrder)
	return Order{id}, err
}

// Call makes one call in a transaction of its own. It commits even after an error, as
// a careless caller would.
func (begin Begin) Call(ctx context.Context, level pgx.TxIsoLevel, key pgidem.Key, fingerprint []byte, work Work, opts ...pgidem.Option) (pgidem.Result[Order], error) {
	tx, err := begin(context.WithoutCancel(ctx), level)
	if err != nil {
		return pgidem.Result[Order]{}, err
	}
	defer tx.Rollback(context.WithoutCancel(ctx))
	result, err := tx.Do(ctx, key, fingerprint, work, opts...)
	if commitErr := tx.Commit(context.WithoutCancel(ctx)); err == nil {
		err = commitErr
	}
	return result, err
}
