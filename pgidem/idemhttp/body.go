package idemhttp

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

func (h *Helper) newSpool(r *http.Request) *spool.Spool {
	return spool.New(r, spool.Limits{MaxBytes: h.cfg.MaxRequestBytes, MaxMemoryBytes: h.cfg.MaxMemoryBytes, TempDir: h.cfg.TempDir})
}

// fill reads the rest of body, and returns the problem to answer with if it cannot.
func fill(body *spool.Spool) error {
	var limit *http.MaxBytesError
	switch err := body.Fill(); {
	case err == nil:
		return nil
	case errors.As(err, &limit):
		return tooLarge(limit.Limit)
	case errors.Is(err, spool.ErrFile):
		return &problemError{unavailable(fmt.Errorf("idemhttp: %w", err))}
	default:
		return unreadable(err)
	}
}
