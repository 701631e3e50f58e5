package pgidem

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// An Item is one piece of work in a batch: what [Do] takes as key and fingerprint.
type Item struct {
	Key         Key
	Fingerprint []byte
}

// An ItemResult is what became of an [Item].
type ItemResult[T any] struct {
	Result[T]
	// Err is about this item alone: ErrMismatch, ErrInvalidKey, ErrNoResult,
	// ErrUnreadableResult, fn's error under WithItemErrors, or ErrInFlight if its key has unfinished
	// steps, is being run by an enclosing call, or has just failed for another item.
	Err error
}

// DoBatch is [Do] for up to 10,000 items, in two round trips and one subtransaction. It
// returns a result for each item, in their order, and stores the same rows as Do.
//
// fn is called at most once, and not at all if every item is settled already. fresh holds
// indexes into items, ascending, and fn returns a value for each: up to 256 MiB together.
// If a key is in the batch twice, the first item runs and the second replays it.
//
// If fn fails, panics or returns another number of values, nothing of the batch is kept
// and tx stays usable. The same holds for any error that DoBatch returns. To let one item fail
// alone, pass [WithItemErrors]; fn may then be called many times.
//
// A batch takes no advisory locks. It waits for a key that another transaction has in
// flight, and a duplicate of one of its keys waits until tx ends; then each replays the
// other. Another batch also waits for the keys that this one replayed beside fresh ones.
// [WithWait] bounds any of these waits, and past it the whole call gives [ErrInFlight].
// Batches cannot deadlock on their keys, as long as a transaction claims all its keys in one.
func DoBatch[T any](ctx context.Context, tx pgx.Tx, items []Item,
	fn func(ctx context.Context, tx pgx.Tx, fresh []int) ([]T, error), opts ...Option,
) ([]ItemResult[T], error) {
	session, err := onpgx.Savepoint(ctx, tx)
	if err != nil {
		return nil, err
	}
	item := func(i int) (record.Key, []byte) { return record.Key(items[i].Key), items[i].Fingerprint }
	results, err := claim.Many(ctx, session, onpgx.TxIn, len(items), item, fn, protocol.Options(opts))
	return claim.Export(results, func(r claim.Result[T], err error) ItemResult[T] { return ItemResult[T]{Result[T](r), err} }), err
}
