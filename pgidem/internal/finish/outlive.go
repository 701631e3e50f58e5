package finish

import (
	"context"
	"time"
)

// commitGrace is how long a caller whose context has ended still waits for its commit.
// Only a commit that is seen to succeed can run the functions given to AfterCommit.
const commitGrace = 10 * time.Second

// CommitContext returns the context of a commit.
func CommitContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return Outlive(ctx, commitGrace, nil)
}

// Statement returns the context of a statement that is sent under ctx, in an attempt. A driver stops a statement by
// giving up the connection, which on a pool harms no other. So one that is cancelled while its attempt is not,
// as by an errgroup, has Timeout to finish. A deadline holds.
func Statement(ctx, attempt context.Context) (context.Context, context.CancelFunc) {
	if ctx.Done() == attempt.Done() {
		return ctx, func() {}
	}
	return OutliveCancel(ctx, Timeout, attempt.Done())
}

// OutliveCancel is Outlive, but keeps the deadline of ctx.
func OutliveCancel(ctx context.Context, grace time.Duration, sooner <-chan struct{}) (context.Context, context.CancelFunc) {
	longer, stop := Outlive(ctx, grace, sooner)
	deadline, hasDeadline := ctx.Deadline()
	if !hasDeadline {
		return longer, stop
	}
	bounded, cancel := context.WithDeadline(longer, deadline)
	return bounded, func() {
		cancel()
		stop()
	}
}

// Outlive returns a context that ends grace after ctx does, or when sooner is closed too. sooner may be nil.
func Outlive(ctx context.Context, grace time.Duration, sooner <-chan struct{}) (context.Context, context.CancelFunc) {
	if grace == 0 || ctx.Done() == nil {
		return ctx, func() {}
	}
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		select {
		case <-time.After(grace):
		case <-sooner:
		case <-longer.Done():
		}
		cancel()
	})
	return longer, func() {
		stop()
		cancel()
	}
}
