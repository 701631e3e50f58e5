package pgidem

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// AfterCommit runs fn once the attempt that ctx belongs to has committed and freed its
// connection, before the caller or the client is answered. It is for what others must not see
// early, such as handing an id to a worker or filling a cache. With no attempt, fn runs at once,
// or in a request with no key when a transaction commits that this goroutine has open on a [DB].
// Otherwise the result is stored by then, so fn is no place for work whose failure changes that.
//
// Functions run in the order given. fn is dropped if the attempt is rolled back, or a
// transaction or savepoint that is open at this call. It never runs for a replay or for
// [ErrOutcomeUnknown], and a crash can lose it. So work that must happen belongs in a job
// that is inserted in the transaction.
//
// fn's context has the values of ctx but for pgidem's own, is never cancelled, and means the pool
// to a [DB]. A panic in fn is logged, and affects neither the result nor the other functions.
//
// Inside [Do] and [DoBatch], fn runs in the Commit of their transaction, which must have been
// begun on a DB, or be that of another attempt. Otherwise the library cannot see the commit,
// and AfterCommit returns an error. It does so too if ctx is that of an attempt that has
// ended without committing. After an error, fn never runs.
func AfterCommit(ctx context.Context, fn func(context.Context)) error {
	return serve.AfterCommit(ctx, fn)
}

// AfterAttempt runs fn once the attempt that ctx belongs to has ended and freed its connection,
// however it ended, a panic included. It is for releasing a lock, or removing a file whose row was
// never kept. outcome is nil after a commit, matches [ErrOutcomeUnknown] if that is not known, and
// is otherwise the reason.
//
// For a request with no key, fn runs when the handler has returned. With no attempt at all it runs
// at once, so call AfterAttempt under defer, where the work stood before:
//
//	mu.Lock()
//	defer pgidem.AfterAttempt(ctx, func(context.Context, error) { mu.Unlock() })
//
// fn runs in order with the functions of [AfterCommit], under the same kind of context, and a panic
// in it is logged. No rollback drops it.
//
// Inside a [Do] whose commit the library cannot see, AfterAttempt returns an error and the call
// fails. fn then runs when Do returns.
func AfterAttempt(ctx context.Context, fn func(ctx context.Context, outcome error)) error {
	return serve.AfterAttempt(ctx, fn)
}
