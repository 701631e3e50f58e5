package pgidem

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// Lookup reads a key's result with no claim, lock or fingerprint, so it also works on a
// standby. It tells a client that no longer has its request whether that went through.
//
// found is true if the key has a committed record that has not expired, also with [ErrNoResult]
// and [ErrUnreadableResult]. Its writes were kept, with two exceptions. A response under
// idemhttp.RollBackAndStore has none, so read its status. And in lock-only mode, a 5xx or a
// panic gives ErrNoResult just as a success does.
//
// False does not mean that the work will never be done: an attempt may be in flight or between
// steps, or a standby behind. To be sure, send the request again.
//
// A result has Replayed set. Lookup takes a connection of its own, also inside an attempt.
//
// Pass the options that say how the result was stored, such as [WithCodec] and
// [WithEncryption]. Other valid ones are ignored. For what the middleware has stored, T is
// idemhttp.Response, and the key's Scope and Operation are those that its Config gives.
func Lookup[T any](ctx context.Context, pool *pgxpool.Pool, key Key, opts ...Option) (result Result[T], found bool, err error) {
	stored, found, err := serve.Lookup[T](ctx, onpgx.Pool{Pgx: pool}, record.Key(key), protocol.Options(opts))
	return Result[T](stored), found, err
}
