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
// An attempt has one connection, on which calls go one at a time. Where the results would differ from
// a pool's, the attempt fails: above all if a statement fails outside Begin, or if a rollback
// undoes a write that was sent beside its transaction. docs/existing-code.md has the rules.
//
// Nothing commits until the attempt does, so release a mutex in [AfterAttempt], and not after your own Commit.
//
// Given the context of an attempt that has ended, a call waits for the outcome. It then uses
// the pool if the work was kept. If not, or if [Do] ran in a transaction that was not begun
// on a DB, it gives an error that matches [pgx.ErrTxClosed], and logs that once.
//
// DB joins an attempt on another pool only if both pools have the same target and no hooks. On
// another database or server it uses its own pool. Anything else is an error; see [Detach].
type DB struct{ standIn *onpgx.StandIn }

// NewDB returns a DB that stands in for pool, which must not be nil.
func NewDB(pool *pgxpool.Pool) *DB {
	if pool == nil {
		panic(fault.ErrNilPool)
	}
	return &DB{onpgx.Pool{Pgx: pool}.StandIn()}
}

// ContextKey is for the adapter of a framework whose handlers pass on a context of its own,
// which hides the request's and finds values by string, as a *gin.Context does. Store the
// request's context there under this key, and the framework's leads to the same attempt.
const ContextKey = "pgidem.context"

// Detach returns ctx without its attempt, so that a [DB] uses its pool. That is for a
// write that must outlive a rollback, and for work that goes on in the background. A retry
// may repeat such a write. One that needs a lock of the attempt's waits until that has ended.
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
// Until it ends, other goroutines that use db wait, and the attempt fails if it is idle for
// 10 seconds meanwhile. What its own goroutine sends through db
// goes inside the savepoint; if that writes and is then rolled back, the attempt cannot
// commit. Nor can it if the transaction is left open.
func (db *DB) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	return db.standIn.BeginTx(ctx, options)
}
