package idemtest

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/onsql"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// WithTx returns a context under which pgidem works inside tx, so that rolling tx back
// leaves nothing behind. A pgidem.DB and idemhttp.Tx use tx, with no middleware needed.
// The middleware and pgidem.Run make a savepoint in it, in place of a transaction, and so
// do not apply WithIsolation or WithIdleTimeout. After anything that would fail an attempt, every call fails.
//
// Begin tx on the pool that those were given, or on its DB if the pool has a hook. Otherwise they fail.
// Send one request at a time. The context stops working when ctx ends, as a test's does.
// WithTx panics if tx is nil.
func WithTx(ctx context.Context, tx pgx.Tx) context.Context {
	conn, err := onpgx.ConnOfCallersTx(tx)
	if err != nil {
		panic(err)
	}
	return serve.InTest(ctx, conn)
}

// WithTxSQL is [WithTx] for database/sql: for idemsql.NewDB, idemsql.Tx, idemsql.Run and
// idemhttp.MiddlewareSQL.
func WithTxSQL(ctx context.Context, tx *sql.Tx) context.Context {
	conn, err := onsql.ConnOfCallersTx(tx)
	if err != nil {
		panic(err)
	}
	return serve.InTest(ctx, conn)
}
