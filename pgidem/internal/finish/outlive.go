package finish

import (
	"context"
	"time"
)

// commitGrace is how long a caller whose context has ended still waits for its commit.
// Only a commit that is seen to succeed can run the functions given to AfterCommit.
const commitGrace = 10 * time.Second

// Ending returns the context of a commit.
func Ending(ctx context.Context) (context.Context, context.CancelFunc) {
	return Outlive(ctx, commitGrace)
}

// Outlive returns a context that ends grace after ctx does.
func Outlive(ctx context.Context, grace time.Duration) (context.Context, context.CancelFunc) {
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
