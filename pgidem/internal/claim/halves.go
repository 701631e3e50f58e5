package claim

import (
	"context"
	"slices"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// batchWork is the fn of a batch. It gets the indexes of items, and returns a value for each.
type batchWork[T any] func(context.Context, []int) ([]T, error)

// inHalves runs work on each half of entries, in a savepoint, and splits a half further if that fails
// with an item's error. An entry that fails alone gets the error. values are those of the others.
func (b *batch[T]) inHalves(ctx context.Context, entries []*entry, work batchWork[T]) (values []T, err error) {
	for half := range slices.Chunk(entries, (len(entries)+1)/2) {
		var failed error
		kept, err := Unclaimed(ctx, b.attempt.Nested(), func(ctx context.Context) (values []T, _ error) {
			values, failed = b.callOn(ctx, half, work)
			return values, failed
		})
		switch {
		case err == nil:
		case !b.isItemError(ctx, failed):
			return nil, err
		case len(half) == 1:
			half[0].failure = failed
		default:
			if kept, err = b.inHalves(ctx, half, work); err != nil {
				return nil, err
			}
		}
		values = append(values, kept...)
	}
	return values, nil
}

// isItemError reports whether err, which is fn's, may be the fault of one item.
func (b *batch[T]) isItemError(ctx context.Context, err error) bool {
	_, miscounted := err.(miscount) //nolint:errorlint // it is never wrapped
	return err != nil && !miscounted && ctx.Err() == nil && b.IsItemError != nil && b.IsItemError(err)
}

// forgetFailed returns the statements that delete the claims of the entries that have failed alone.
func forgetFailed(entries []*entry) []db.Statement {
	var deletes []db.Statement
	for _, e := range entries {
		if e.failure != nil {
			deletes = append(deletes, db.Statement{SQL: db.Forget, Args: []any{e.Scope, e.id()}})
		}
	}
	if deletes == nil {
		return nil
	}
	return byIndex(deletes...)
}
