package pgidem

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// DB stands in for a pool in code that should not have to know about pgidem. Given the
// context of an attempt, which is the one that fn or a handler behind the middleware gets,
// it uses that attempt's transaction. Given any other context, it is the pool.
//
// An attempt has one connection, so:
//
//   - Goroutines take turns. A statement fails if it has waited 5 seconds behind open rows
//     that nobody reads, a batch or a copy, or another goroutine's idle transaction.
//   - A statement that fails aborts the whole attempt, unless it is inside Begin.
//   - Once the attempt has ended, its context gives an error that matches [pgx.ErrTxClosed].
//
// An attempt that connects to another database, or as another role, is not DB's to join.
// There it uses its own pool, and logs that once. See also [Detach].
type DB struct{ standIn onpgx.StandIn }

// NewDB returns a DB that stands in for pool, which must not be nil.
func NewDB(pool *pgxpool.Pool) *DB {
	if pool == nil {
		panic(fault.ErrNilPool)
	}
	return &DB{onpgx.StandIn{Pool: onpgx.Pool{Pgx: pool}}}
}

// Detach returns ctx without its attempt, so that a [DB] uses its pool. That is for a
// write that must outlive a rollback, such as an audit row, and for work that goes on
// in the background. A retry may repeat such a write.
func Detach(ctx context.Context) context.Context { return serve.Detach(ctx) }

// Exec is [pgxpool.Pool.Exec].
func (db *DB) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return db.standIn.Exec(ctx, sql, args...)
}

// Query is [pgxpool.Pool.Query].
func (db *DB) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return db.standIn.Query(ctx, sql, args...)
}

// QueryRow is [pgxpool.Pool.QueryRow].
func (db *DB) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return db.standIn.QueryRow(ctx, sql, args...)
}

// SendBatch is [pgxpool.Pool.SendBatch].
func (db *DB) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	return db.standIn.SendBatch(ctx, batch)
}

// CopyFrom is [pgxpool.Pool.CopyFrom].
func (db *DB) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return db.standIn.CopyFrom(ctx, table, columns, rows)
}

// Begin is [DB.BeginTx] with no options.
func (db *DB) Begin(ctx context.Context) (pgx.Tx, error) { return db.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx is [pgxpool.Pool.BeginTx]. Inside an attempt it makes a savepoint: Rollback
// undoes that part, and what Commit keeps is committed with the attempt. It fails if
// options ask for stricter isolation than the attempt has, for DEFERRABLE, or for SQL of
// their own.
//
// Until it ends, other goroutines of the attempt wait. What its own goroutine sends through
// db goes inside the savepoint; if a rollback undoes more of that than SELECTs, the attempt
// cannot commit. Nor can it if the transaction is left open.
func (db *DB) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	return db.standIn.BeginTx(ctx, options)
}
