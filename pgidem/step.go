package pgidem

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// Step runs fn in a transaction that commits before Step returns, once for the attempt's key and
// name. A retry runs the handler from the top, and gets the stored value without fn running. It works
// behind the middlewares and the interceptors, and in [Run] on either driver. With no key, nothing
// is stored. Inside [Do], and with no attempt at all, it is an error.
//
// fn writes through a [DB] or the attempt's transaction. If it fails, its writes are undone, the error
// is returned as it is, and a retry runs it again. [AfterCommit] and [AfterAttempt] inside fn go by the
// step's own commit. The value is stored as a result of Do is by default.
//
// The commit ends the attempt's transaction, with its locks and local settings, and frees its connection.
// The next statement begins another, and what is written after the last step commits with the result.
// A write before a step could be neither kept nor repeated, so it fails the attempt. So does a name that is
// used twice in one run, and a step beside another.
//
// A retry must take the steps in the order of the first attempt. One that it finds no value for, while a
// later one has a value, returns an error without running.
//
// A duplicate may take the key over between two steps. This attempt then ends with [ErrInFlight],
// whatever the handler does with the error.
func Step[T any](ctx context.Context, name string, fn func(context.Context) (T, error)) (T, error) {
	return serve.Step(ctx, name, fn)
}

// Call runs fn with no transaction open and no connection held. It is for a call to another API, which
// is to get key as its idempotency key. That is the same for each retry: [Key.Derive] of name. In
// a request with no key, it is random.
//
// Once fn has succeeded, its value is stored even if the client has gone, and a retry gets that. After an
// error or a crash, a retry calls fn again. So return a final answer, such as a declined card, as a value.
//
// fn's context ends after a minute, or what [WithIdleTimeout] says. Until then a duplicate gets [ErrInFlight],
// also if this process has died. Under that context a [DB] is the pool, and there is no transaction.
// The rules of [Step] hold for Call too.
func Call[T any](ctx context.Context, name string, fn func(ctx context.Context, key string) (T, error)) (T, error) {
	return serve.Call(ctx, name, fn)
}
