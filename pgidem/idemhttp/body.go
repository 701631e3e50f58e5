package idemhttp

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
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
	case errors.Is(err, spool.ErrConsumed):
		return err
	default:
		return unreadable(err)
	}
}

// inspect calls look with a copy of r, whose body it may read up to a positive limit or
// else whole. Then it reads the rest, and replaces r.Body with a copy.
func (h *Helper) inspect(r *http.Request, body *spool.Spool, limit int64, look func(*http.Request)) error {
	return h.readRest(r, body, peek(r, body, limit, look))
}

// peek is the first half of inspect, and reports whether look has asked for the body.
func peek(r *http.Request, body *spool.Spool, limit int64, look func(*http.Request)) (asked bool) {
	probe, watched := r.WithContext(r.Context()), &watchedBody{from: body.Tee(limit)}
	// Parsing a multipart form adds to these maps.
	probe.Body, probe.Form, probe.PostForm = watched, maps.Clone(r.Form), maps.Clone(r.PostForm)
	defer removeForm(probe, probe.MultipartForm)
	look(probe)
	return watched.read
}

func (h *Helper) readRest(r *http.Request, body *spool.Spool, asked bool) error {
	if err := fill(body); err != nil {
		return err
	}
	if state := body.State(); asked && state != spool.Whole {
		if probe := claim.ProbeIn(r.Context()); probe != nil && (state == spool.Consumed || body.Size() == 0) {
			probe.NoBody()
		}
		if state == spool.Consumed {
			return spool.ErrConsumed
		}
		h.warnings.Log(r.Context(), route(r), unroutedPath(r), "idemhttp: a request body is empty or short, and may have been read before "+
			"the middleware; if so, the key or the fingerprint misses what it held, so "+spool.Remedy+". idemtest.Check can tell")
	}
	r.Body = body.Copy()
	return nil
}

type watchedBody struct {
	from io.Reader
	read bool
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.read = true
	return b.from.Read(p)
}

func (*watchedBody) Close() error { return nil }
