package claim

import (
	"context"
	"time"
)

const (
	// defaultGrace is how long the handler of a request with a key goes on without its client.
	defaultGrace = 30 * time.Second
	// commitGrace is how long a caller whose context has ended still waits for its commit.
	// Only a commit that is seen to succeed can run the functions given to AfterCommit.
	commitGrace = 10 * time.Second
)

// withGrace returns the context of the work.
func (s *Settings) withGrace(ctx context.Context) (context.Context, context.CancelFunc) {
	isKeyedRequest := s.Replies != nil && !s.Keyless
	if s.HasGrace || !isKeyedRequest {
		return outlive(ctx, s.Grace)
	}
	longer, stop := outlive(ctx, defaultGrace)
	deadline, hasDeadline := ctx.Deadline()
	if !hasDeadline || s.DeadlineIsClients {
		return longer, stop
	}
	bounded, cancel := context.WithDeadline(longer, deadline)
	return bounded, func() {
		cancel()
		stop()
	}
}

// Ending returns the context of a commit.
func Ending(ctx context.Context) (context.Context, context.CancelFunc) {
	return outlive(ctx, commitGrace)
}

// outlive returns a context that ends grace after ctx does.
func outlive(ctx context.Context, grace time.Duration) (context.Context, context.CancelFunc) {
	if grace == 0 || ctx.Done() == nil {
		return ctx, func() {}
	}
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		select {
		case <-time.After(grace):
			cancel()
		case <-longer.Done():
		}
	})
	return longer, func() {
		stop()
		cancel()
	}
}
