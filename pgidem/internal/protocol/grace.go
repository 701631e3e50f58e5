package protocol

import (
	"context"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/finish"
)

// defaultGrace is how long the handler of a request with a key goes on without its client.
const defaultGrace = 30 * time.Second

// WithGrace returns the context of the work.
func (s *Settings) WithGrace(ctx context.Context) (context.Context, context.CancelFunc) {
	isKeyedRequest := s.Replies != nil && !s.Keyless
	if s.HasGrace || !isKeyedRequest {
		return finish.Outlive(ctx, s.Grace)
	}
	longer, stop := finish.Outlive(ctx, defaultGrace)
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
