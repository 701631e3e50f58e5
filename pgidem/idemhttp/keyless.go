package idemhttp

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

// serveKeyless lets a request with no key through. If its handler asks for a transaction, the
// rest of the body is read and the response is held back, as for a request with a key.
func (m *middleware) serveKeyless(q *Request) {
	if limit := m.keylessLimit; limit > 0 && q.r.ContentLength > limit {
		q.reject(tooLarge(limit))
		return
	} else if limit > 0 && q.r.Body != nil {
		q.r.Body = http.MaxBytesReader(q.w, q.r.Body, limit)
	}
	body := &passedBody{ReadCloser: q.r.Body, from: q.r.Body}
	mustSpool := !q.body.Touched() && q.r.Body != nil && q.r.Body != http.NoBody
	rec := q.newRecorder()

	prepare := func() error {
		if !rec.hold() {
			return serve.ErrAnswered
		}
		if mustSpool {
			return body.spoolRest(q.body)
		}
		return nil
	}
	handle := func(ctx context.Context, served *serve.Request) (Response, error) {
		r := q.r.WithContext(ctx)
		if mustSpool {
			r.Body = body
		}
		return m.record(q, served, rec, passWriter{rec, served}, r)
	}
	offerReadableFrames(q.r)
	q.setReplies(false)
	response, passed, err := serve.HandleKeyless(q.r.Context(), m.server, prepare, handle, q.settings)
	switch {
	case passed:
	case rec.isHeld():
		q.Write(pgidem.Result[Response]{Value: response}, err)
	default: // the handler has asked too late, and the client has its answer
		m.log(q.r, problemFor(err))
	}
}

// A passedBody is the client's own body, until what is left of that is put in a spool.
type passedBody struct {
	io.ReadCloser
	mu   sync.Mutex
	from io.Reader
	read int64
}

func (b *passedBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n, err := b.from.Read(p)
	b.read += int64(n)
	return n, err
}

// spoolRest keeps a slow client from holding a connection to the database.
func (b *passedBody) spoolRest(rest *spool.Spool) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	rest.Skipped = b.read
	err := fill(rest)
	if errors.Is(err, spool.ErrConsumed) { // the handler has closed it
		return nil
	}
	if err == nil {
		b.from = rest.Copy()
	}
	return err
}

// A passWriter is a recorder that lets the handler reach the connection, until the response is held.
type passWriter struct {
	*recorder
	served *serve.Request
}

func (w passWriter) Unwrap() http.ResponseWriter {
	if w.isHeld() {
		return w.recorder
	}
	return w.real
}

func (w passWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if w.begin() {
		return http.NewResponseController(w.real).Hijack()
	}
	return w.recorder.Hijack()
}

func (w passWriter) EnableFullDuplex() error {
	return http.NewResponseController(w.Unwrap()).EnableFullDuplex()
}

// CloseNotify is for a router behind the middleware that takes it for granted, as Gin does in c.Stream.
func (w passWriter) CloseNotify() <-chan bool { return w.served.CloseNotify() }
