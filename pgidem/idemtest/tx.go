package idemtest

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/onsql"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// WithTx returns a context under which pgidem works inside tx, so that rolling tx back
// leaves nothing behind. A pgidem.DB and idemhttp.Tx use tx, with no middleware needed.
// The middleware and pgidem.Run make a savepoint in it, in place of a transaction, and so
// do not apply WithIsolation or WithIdleTimeout. With neither there is no attempt to fail,
// so nothing reports a write that the rollback of another transaction has undone.
//
// Begin tx on the pool that those were given: on any other database they commit as usual.
// Send one request at a time. The context stops working when ctx ends, as a test's does.
// WithTx panics if tx is nil.
func WithTx(ctx context.Context, tx pgx.Tx) context.Context {
	if tx == nil {
		panic(fault.ErrNilTx)
	}
	return serve.InTest(ctx, onpgx.Savepoint(tx))
}

// WithTxSQL is [WithTx] for database/sql: for idemsql.NewDB, idemsql.Tx, idemsql.Run and
// idemhttp.MiddlewareSQL.
func WithTxSQL(ctx context.Context, tx *sql.Tx) context.Context {
	session, err := onsql.Savepoint(tx)
	if err != nil {
		panic(err)
	}
	return serve.InTest(ctx, session)
}
