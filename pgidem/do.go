package pgidem

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// A Result is what fn returned, in this call or an earlier one.
type Result[T any] struct {
	Value T
	// Replayed is true if Value was stored by an earlier call and fn did not run.
	Replayed bool
	// CreatedAt is when fn completed, by the database's clock.
	CreatedAt time.Time
	// ExpiresAt is when the key becomes free again.
	ExpiresAt time.Time
}

// Do runs fn inside tx and stores its result under key, unless the key has a result
// already, which it then returns. It never ends tx: the result and fn's writes commit
// when you commit tx, and vanish if you roll it back. Tell nobody of a result before
// that commit has succeeded.
//
// The fingerprint is any bytes that describe the request. Their SHA-256 is stored, and
// a later call with different bytes gets [ErrMismatch]. nil is the same as empty, so
// always passing nil turns the check off.
//
// If fn returns an error or panics, its writes are undone and nothing is remembered.
// The error matches with [errors.Is], and the panic goes on. tx stays usable, as it
// does after this package's own errors. Should undoing fail, Do closes the connection
// so that the writes cannot commit.
//
// The transaction given to fn refuses Commit, and its Rollback makes the call fail.
// Begin nests as usual. Once fn has returned, it gives [pgx.ErrTxClosed].
//
// At REPEATABLE READ and SERIALIZABLE, if another attempt committed after tx took its
// snapshot, Do fails with SQLSTATE 40001 before fn runs. Retry the transaction.
//
// With a synchronous standby, commit tx under [context.WithoutCancel]. Cancelling a
// COMMIT that waits for the standby lets a retry replay what a failover then loses.
//
// Do adds two round trips to tx, and changes none of its timeouts.
func Do[T any](ctx context.Context, tx pgx.Tx, key Key, fingerprint []byte,
	fn func(context.Context, pgx.Tx) (T, error), opts ...Option,
) (Result[T], error) {
	session, err := onpgx.Savepoint(ctx, tx)
	if err != nil {
		return Result[T]{}, err
	}
	result, err := claim.One(ctx, session, onpgx.TxIn, record.Key(key), fingerprint, fn, protocol.Options(opts))
	return Result[T](result), err
}

// Run is [Do] in a transaction of its own, at no more round trips than that
// transaction would need alone. A nil error means that the result is committed.
// [ErrOutcomeUnknown] means that it may be. After any other error this call has
// committed nothing, apart from any [Step] or [Call] in fn.
//
// Run never cancels a COMMIT. If ctx ends during one, it waits 10 seconds more. It then
// returns ErrOutcomeUnknown, and the pool's later commits wait for Postgres until one succeeds.
//
// Run calls fn at most once. It begins again by itself if claiming the key meets a
// serialization failure, but returns one from fn or from the commit.
func Run[T any](ctx context.Context, pool *pgxpool.Pool, key Key, fingerprint []byte,
	fn func(context.Context, pgx.Tx) (T, error), opts ...Option,
) (Result[T], error) {
	result, err := serve.Run(ctx, onpgx.Pool{Pgx: pool}, onpgx.TxIn, record.Key(key), fingerprint, fn, protocol.Options(opts))
	return Result[T](result), err
}
