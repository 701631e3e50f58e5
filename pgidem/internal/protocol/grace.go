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
	switch isKeyedRequest := s.Replies != nil && !s.Keyless; {
	case s.HasGrace || !isKeyedRequest:
		return finish.Outlive(ctx, s.Grace, nil)
	case s.DeadlineIsClients:
		return finish.Outlive(ctx, defaultGrace, nil)
	}
	return finish.OutliveCancel(ctx, defaultGrace, nil)
}
