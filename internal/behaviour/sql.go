package behaviour

import (
	"context"
	"database/sql"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// OpenSQL opens a database with a registered database/sql driver.
func OpenSQL(t testing.TB, driver, connString string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, connString)
	testdb.Must(t, err)
	db.SetMaxOpenConns(8)
	db.SetMaxIdleConns(8)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// SQLOptions translates an isolation level.
func SQLOptions(level pgx.TxIsoLevel) *sql.TxOptions {
	return &sql.TxOptions{Isolation: map[pgx.TxIsoLevel]sql.IsolationLevel{
		pgx.ReadUncommitted: sql.LevelReadUncommitted, pgx.ReadCommitted: sql.LevelReadCommitted,
		pgx.RepeatableRead: sql.LevelRepeatableRead, pgx.Serializable: sql.LevelSerializable,
	}[level]}
}

// SQL is idemsql.Do with a registered driver.
func SQL(driver string) Entry {
	return Entry{Batches: true, Connect: func(t *testing.T, connString string) Begin {
		db := OpenSQL(t, driver, connString)
		return func(ctx context.Context, level pgx.TxIsoLevel) (Tx, error) {
			tx, err := db.BeginTx(ctx, SQLOptions(level))
			return sqlTx{tx}, err
		}
	}}
}

// RunSQL is idemsql.Run with a registered driver.
func RunSQL(driver string) Entry {
	return Entry{OwnsTx: true, Connect: func(t *testing.T, connString string) Begin {
		db := OpenSQL(t, driver, connString)
		return func(_ context.Context, level pgx.TxIsoLevel) (Tx, error) {
			return runSQLTx{runTx{level: level}, db}, nil
		}
	}}
}

type runSQLTx struct {
	runTx
	db *sql.DB
}

func (tx runSQLTx) Do(ctx context.Context, key pgidem.Key, fingerprint []byte, work Work, opts ...pgidem.Option) (pgidem.Result[Order], error) {
	return idemsql.Run(ctx, tx.db, key, fingerprint, work.onSQL, append([]pgidem.Option{pgidem.WithIsolation(tx.level)}, opts...)...)
}

type sqlTx struct{ tx *sql.Tx }

func (w Work) onSQL(ctx context.Context, tx *sql.Tx) (Order, error) { return w(ctx, sqlTx{tx}) }

func (s sqlTx) DoBatch(ctx context.Context, items []pgidem.Item, work BatchWork, opts ...pgidem.Option) ([]pgidem.ItemResult[Order], error) {
	return idemsql.DoBatch(ctx, s.tx, items, func(ctx context.Context, tx *sql.Tx, fresh []int) ([]Order, error) {
		return work(ctx, sqlTx{tx}, fresh)
	}, opts...)
}

func (s sqlTx) Do(ctx context.Context, key pgidem.Key, fingerprint []byte, work Work, opts ...pgidem.Option) (pgidem.Result[Order], error) {
	return idemsql.Do(ctx, s.tx, key, fingerprint, work.onSQL, opts...)
}

func (s sqlTx) Int(ctx context.Context, query string) (n int64, err error) {
	err = s.tx.QueryRowContext(ctx, query).Scan(&n)
	return n, err
}

func (s sqlTx) Commit(context.Context) error   { return s.tx.Commit() }
func (s sqlTx) Rollback(context.Context) error { return s.tx.Rollback() }
