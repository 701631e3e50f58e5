// Package idemsql is pgidem.Do for database/sql, with any Postgres driver.
//
// It runs the same protocol and stores the same rows, so a key written through one
// package replays through the other. Keys, options and errors are those of pgidem.
package idemsql

import (
	"context"
	"database/sql"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// Do is [pgidem.Do] on a *sql.Tx, with three differences:
//
//   - fn gets tx itself, which cannot be guarded. If fn commits or rolls it back, the
//     call fails, and after a commit the key gives [pgidem.ErrNoResult].
//   - Should undoing fn fail, Do rolls tx back, so that the writes cannot commit.
//   - database/sql has no pipelining, so Do adds four statements, one after another.
func Do[T any](ctx context.Context, tx *sql.Tx, key pgidem.Key, fingerprint []byte,
	fn func(context.Context, *sql.Tx) (T, error), opts ...pgidem.Option,
) (pgidem.Result[T], error) {
	if tx == nil {
		return pgidem.Result[T]{}, protocol.ErrNilTx
	}
	result, err := protocol.Execute(ctx, protocol.InSQLTx(tx), protocol.Key(key), fingerprint, protocol.OnSQL(fn), opts)
	return pgidem.Result[T](result), err
}
