// Package idemsql is pgidem for database/sql, with any Postgres driver.
//
// Its functions are their namesakes in package pgidem, on a *sql.DB or a *sql.Tx. They
// run the same protocol and store the same rows, so a key written through one package
// replays through the other. Keys, options and errors are those of pgidem. The middleware
// is idemhttp.MiddlewareSQL, and the schema comes from migrations.UpSQL.
package idemsql

import (
	"context"
	"database/sql"
	"time"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/onsql"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
	"github.com/pgidem/idempotency/pgidem/internal/upkeep"
)

// Do is [pgidem.Do] on a *sql.Tx. Should undoing fn fail, it rolls tx back, so that the writes cannot
// commit. It adds four statements, one after another, unless tx was begun on a [NewDB] of pgx's driver.
//
// The transaction that fn is given is not tx itself, but guards it as that of [Tx] does.
func Do[T any](ctx context.Context, tx *sql.Tx, key pgidem.Key, fingerprint []byte,
	fn func(context.Context, *sql.Tx) (T, error), opts ...pgidem.Option,
) (pgidem.Result[T], error) {
	session, err := onsql.Savepoint(ctx, tx)
	if err != nil {
		return pgidem.Result[T]{}, err
	}
	result, err := claim.One(ctx, session, onsql.TxIn, record.Key(key), fingerprint, fn, protocol.Options(opts))
	return pgidem.Result[T](result), err
}

// Run is [pgidem.Run] on a *sql.DB. On pgx's driver it adds no round trip to the plain transaction.
func Run[T any](ctx context.Context, db *sql.DB, key pgidem.Key, fingerprint []byte,
	fn func(context.Context, *sql.Tx) (T, error), opts ...pgidem.Option,
) (pgidem.Result[T], error) {
	result, err := serve.Run(ctx, onsql.PoolOf(db), onsql.TxIn, record.Key(key), fingerprint, fn, protocol.Options(opts))
	return pgidem.Result[T](result), err
}

// Lookup is [pgidem.Lookup] on a *sql.DB.
func Lookup[T any](ctx context.Context, db *sql.DB, key pgidem.Key, opts ...pgidem.Option) (result pgidem.Result[T], found bool, err error) {
	stored, found, err := serve.Lookup[T](ctx, onsql.PoolOf(db), record.Key(key), protocol.Options(opts))
	return pgidem.Result[T](stored), found, err
}

// DoBatch is [pgidem.DoBatch] on a *sql.Tx, as [Do] is.
func DoBatch[T any](ctx context.Context, tx *sql.Tx, items []pgidem.Item,
	fn func(ctx context.Context, tx *sql.Tx, fresh []int) ([]T, error), opts ...pgidem.Option,
) ([]pgidem.ItemResult[T], error) {
	session, err := onsql.Savepoint(ctx, tx)
	if err != nil {
		return nil, err
	}
	item := func(i int) (record.Key, []byte) { return record.Key(items[i].Key), items[i].Fingerprint }
	results, err := claim.Many(ctx, session, onsql.TxIn, len(items), item, fn, protocol.Options(opts))
	return claim.Export(results, func(r claim.Result[T], err error) pgidem.ItemResult[T] {
		return pgidem.ItemResult[T]{Result: pgidem.Result[T](r), Err: err}
	}), err
}

// NewDB returns a *sql.DB that stands in for db, as a [pgidem.DB] does for a pgx pool and
// under the same rules. Give it to your repositories, sqlx or GORM. A call that has the
// context of an attempt on db uses that attempt's transaction, and BeginTx nests in it. A
// call without a context, such as Exec or Begin, always goes to the pool.
//
// Configure the pool and read its Stats on db; SetMaxOpenConns on the stand-in is passed on. Everything else
// in this module takes either of the two, and closing the stand-in closes db. Prepare only keeps the text of a
// statement, so its errors show when it first runs, and Conn.Raw does not reach the driver.
func NewDB(db *sql.DB) *sql.DB {
	if db == nil {
		panic(fault.ErrNilPool)
	}
	return onsql.PoolOf(db).StandIn()
}

// Tx is idemhttp.Tx for a middleware or an interceptor on a *sql.DB. Its Commit is refused, its
// Rollback makes the request fail, and it stops working when the handler returns. Its StmtContext
// takes a statement that was prepared on the pool's first [NewDB]. It is nil outside a request.
func Tx(ctx context.Context) *sql.Tx {
	a, err := serve.TakeTx[onsql.Pool](ctx)
	if err != nil {
		tx := onsql.FailedTx(err)
		serve.In(ctx).Afterwards(func() { _ = tx.Rollback() })
		return tx
	}
	return onsql.TxOf(a)
}

// CheckSchema is [pgidem.CheckSchema] on a *sql.DB.
func CheckSchema(ctx context.Context, db *sql.DB) error {
	return upkeep.CheckSchema(ctx, onsql.PoolOf(db))
}

// Purge is [pgidem.Purge] on a *sql.DB.
func Purge(ctx context.Context, db *sql.DB, opts ...pgidem.Option) (deleted int64, err error) {
	return upkeep.Purge(ctx, onsql.PoolOf(db), protocol.Options(opts))
}

// PurgeEvery is [pgidem.PurgeEvery] on a *sql.DB.
func PurgeEvery(ctx context.Context, db *sql.DB, interval time.Duration, opts ...pgidem.Option) error {
	return upkeep.PurgeEvery(ctx, onsql.PoolOf(db), interval, protocol.Options(opts))
}
