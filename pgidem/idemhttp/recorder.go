package idemhttp

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

var (
	errSilent   = errors.New("idemhttp: the handler wrote no response; call WriteHeader, or set Config.ImplicitOK if that means 200, but never if the router renders errors or runs the handler after the middleware has returned, as Fiber's adaptor does: retries would then repeat writes or replay a false success; see docs/routers.md")
	errHijack   = fmt.Errorf("idemhttp: a connection cannot be taken over before the commit: %w", http.ErrNotSupported)
	errFinished = errors.New("idemhttp: Write after the handler returned")
)

// The states of a recorder. Once it has left the first, only a panic changes it.
const (
	undecided = iota
	// passing sends all to the client. It is also the state after a panic: some routers recover through
	// the writer that the handler had, and if that went nowhere, the client would get an empty 200.
	passing
	holding
)

// recorder is the handler's ResponseWriter. It has no Unwrap method, so that nothing
// can reach the client past it.
type recorder struct {
	real http.ResponseWriter
	// outer is a copy of the headers that outer middleware has set. The handler gets the real
	// ones: it may have them before its response is held, and so may middleware that keeps the writer.
	outer      http.Header
	limit      int64
	implicitOK bool
	state      atomic.Int32
	response   Response
	body       *spool.Buffer
	hijacked   bool
	// err fails the request whatever the handler does next.
	err error
}

func (q *Request) newRecorder() *recorder {
	cfg := &q.helper.cfg
	return &recorder{real: q.w, outer: q.w.Header().Clone(), limit: cfg.MaxResponseBytes, implicitOK: cfg.ImplicitOK, body: &q.answer}
}

// hold holds back the response, and reports false if that has begun.
func (rec *recorder) hold() bool {
	rec.state.CompareAndSwap(undecided, holding)
	return rec.isHeld()
}

func (rec *recorder) isHeld() bool { return rec.state.Load() == holding }

// begin is for a call that begins the response, after which it is too late to hold that back.
func (rec *recorder) begin() (toClient bool) {
	rec.state.CompareAndSwap(undecided, passing)
	return !rec.isHeld()
}

// serve runs a handler that writes to rec, and returns all but the body of its response, if that was held back.
func (rec *recorder) serve(ctx context.Context, handle func()) (Response, error) {
	returned := false
	defer func() {
		if rec.isHeld() {
			clear(rec.real.Header())
			maps.Copy(rec.real.Header(), rec.outer)
		}
		if !returned {
			rec.state.Store(passing)
		}
	}()
	handle()
	returned = true
	if rec.begin() {
		return Response{}, nil
	}
	if rec.implicitOK && rec.response.Status == 0 && !rec.hijacked && rec.err == nil {
		// Handlers also return in silence when they give up on a cancelled request.
		rec.err = ctx.Err()
		rec.WriteHeader(http.StatusOK)
	}
	return rec.finish()
}

func (rec *recorder) Header() http.Header { return rec.real.Header() }

func (rec *recorder) WriteHeader(status int) {
	isInterim := status/100 == 1 && status != http.StatusSwitchingProtocols
	switch first := rec.response.Status; {
	case isInterim && rec.isHeld():
	case isInterim || rec.begin():
		rec.real.WriteHeader(status)
	case first != 0 && status >= http.StatusBadRequest && status/100 > first/100:
		rec.err = fmt.Errorf("idemhttp: the handler began a response with status %d and then failed with %d, so its work is rolled back", first, status)
	case first != 0:
	case status < 100 || status > 999:
		panic(fmt.Sprintf("invalid WriteHeader code %d", status)) // as net/http does
	case status == http.StatusSwitchingProtocols:
		rec.err = errHijack
	default:
		rec.response.Status = status
		rec.response.Header, rec.response.added = changes(rec.outer, rec.Header())
	}
}

func (rec *recorder) Write(p []byte) (int, error) {
	if rec.begin() {
		return rec.real.Write(p)
	}
	if rec.err != nil {
		return 0, rec.err
	}
	rec.WriteHeader(http.StatusOK)
	if len(p) > 0 && !allowsBody(rec.response.Status) {
		return 0, http.ErrBodyNotAllowed
	}
	if rec.body.Size()+int64(len(p)) > rec.limit {
		rec.err = responseTooLarge(rec.limit)
		return 0, rec.err
	}
	n, err := rec.body.Write(p)
	rec.err = err
	return n, err
}

func (rec *recorder) Flush() { _ = rec.FlushError() }

// FlushError fixes the status and the headers of a response that is held, as net/http does, but sends nothing.
func (rec *recorder) FlushError() error {
	if rec.begin() {
		return http.NewResponseController(rec.real).Flush()
	}
	rec.WriteHeader(http.StatusOK)
	return nil
}

func (rec *recorder) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	rec.hijacked = true
	return nil, nil, errHijack
}

func (rec *recorder) SetReadDeadline(deadline time.Time) error {
	return http.NewResponseController(rec.real).SetReadDeadline(deadline)
}

func (rec *recorder) SetWriteDeadline(deadline time.Time) error {
	return http.NewResponseController(rec.real).SetWriteDeadline(deadline)
}

// EnableFullDuplex has nothing to do: the body stays readable after a Write.
func (*recorder) EnableFullDuplex() error { return nil }

func (rec *recorder) finish() (Response, error) {
	response, err := rec.response, rec.err
	rec.err = errFinished
	switch {
	case err != nil:
		return Response{}, err
	case response.Status == 0 && rec.hijacked:
		return Response{}, errHijack
	case response.Status == 0:
		return Response{}, errSilent
	}

	declared := slices.Concat(listed(rec.outer, "Trailer"), listed(response.Header, "Trailer"), listed(response.added, "Trailer"))
	for name, values := range rec.Header() {
		if strings.HasPrefix(name, http.TrailerPrefix) || slices.Contains(declared, name) {
			if response.trailer == nil {
				response.trailer = http.Header{}
			}
			response.trailer[name] = slices.Clone(values)
		}
	}
	return response, nil
}

// changes returns what the handler did to the headers of outer middleware: those it
// set or deleted, and the values it added. A replay does the same to fresh ones.
func changes(outer, now http.Header) (set, added http.Header) {
	set, added = http.Header{}, http.Header{}
	for name, values := range now {
		switch before := outer[name]; {
		case len(before) > 0 && len(values) >= len(before) && slices.Equal(values[:len(before)], before):
			if len(values) > len(before) {
				added[name] = slices.Clone(values[len(before):])
			}
		case name == "Vary" && len(before) == 0:
			// Outer middleware may vary on something of its own next time.
			added[name] = slices.Clone(values)
		default:
			set[name] = slices.Clone(values)
		}
	}
	for name := range outer {
		if _, kept := now[name]; !kept {
			set[name] = nil
		}
	}
	return set, added
}
