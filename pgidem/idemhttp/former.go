package idemhttp

import (
	"context"
	"errors"
	"slices"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/keyheader"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

var errNotStored = errors.New("idemhttp: nothing is stored under the folded key")

// answerFromFormerKey serves the retry of a request that a server built for schema 1 stored, or is
// running, under a folded header taken whole. Were only the unfolded key looked up, that
// retry would do the work again. It stores nothing, and reports whether it has answered.
func (m *middleware) answerFromFormerKey(ctx context.Context, req *Request) bool {
	key := req.Key
	if key.Value = keyheader.Former(req.r.Header.Values(m.cfg.KeyHeader), key.Value); key.Value == "" || m.cfg.Key != nil {
		return false
	}
	absent := func(context.Context, *serve.Request) (Response, error) { return Response{}, errNotStored }
	opts := append(slices.Clip(req.Options), func(s *protocol.Settings) error {
		s.LockOnly = false // in which a failure would hold the key
		if observe := s.Observer; observe != nil {
			s.Observer = func(ctx context.Context, event claim.Event) {
				if !errors.Is(event.Err, errNotStored) { // the real attempt reports
					observe(ctx, event)
				}
			}
		}
		return nil
	})
	// If the unfolded key is finished, no retry can do the work again, so this one need not wait for a place.
	result, err := serve.Handle(ctx, m.server.Unless(record.Key(req.Key), errNotStored), record.Key(key), req.Fingerprint, absent, protocol.Options(opts))
	if errors.Is(err, errNotStored) {
		return false
	}
	req.Write(pgidem.Result[Response](result), err)
	return true
}
