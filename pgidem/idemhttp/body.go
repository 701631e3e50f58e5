package idemhttp

import (
	"errors"
	"io"
	"maps"
	"net/http"

	"github.com/pgidem/idempotency/pgidem/internal/digest"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/probe"
	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

// fill reads body, and returns the problem to answer with if it cannot.
func fill(body *spool.Spool) error {
	err := body.Fill()
	if err == nil || errors.Is(err, fault.ErrNoRoom) || errors.Is(err, spool.ErrConsumed) {
		return err
	}
	if limit, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return tooLarge(limit.Limit)
	}
	return unreadable(err)
}

// inspect calls look, a function of the Config, with a copy of the request. If that reads
// the body, the request has a copy of its body from then on.
func (q *Request) inspect(look func(*http.Request)) error {
	probe, body := q.r.WithContext(q.r.Context()), &inspectedBody{q: q}
	// Parsing a multipart form adds to these maps.
	probe.Body, probe.Form, probe.PostForm = body, maps.Clone(q.r.Form), maps.Clone(q.r.PostForm)
	defer removeForm(probe, probe.MultipartForm)
	defer q.leaveRoom()
	look(probe)
	if body.from == nil {
		return body.err
	}
	q.r.Body = q.body.Copy()
	return q.checkWhole()
}

// checkWhole looks for signs that the body had been read before it reached the spool.
func (q *Request) checkWhole() error {
	state := q.body.State()
	if state == spool.Whole {
		return nil
	}
	if probe := probe.In(q.r.Context()); probe != nil && (state == spool.Consumed || q.body.Size() == 0) {
		probe.NoBody()
	}
	if state == spool.Consumed {
		return spool.ErrConsumed
	}
	q.warn(q.r.Context(), "idemhttp: a request body is empty or short, and may have been read before "+
		"the middleware; if so, the key or the fingerprint misses what it held, so "+spool.Remedy+". idemtest.Check can tell")
	return nil
}

// An inspectedBody gives nothing until all has arrived. Its reader may keep what it gets, and a slow
// client would hold that memory.
type inspectedBody struct {
	q    *Request
	from io.Reader
	err  error
}

func (b *inspectedBody) Read(p []byte) (int, error) {
	if b.from == nil && b.err == nil {
		b.from, b.err = b.open()
	}
	if b.err != nil {
		return 0, b.err
	}
	return b.from.Read(p)
}

func (b *inspectedBody) open() (io.Reader, error) {
	q := b.q
	if err := fill(q.body); err != nil {
		return nil, err
	}
	if err := q.enter(q.r.Context(), &parsing, min(q.body.Size(), digest.MaxBytes)); err != nil {
		return nil, err
	}
	return q.body.Open(), nil
}

func (*inspectedBody) Close() error { return nil }
