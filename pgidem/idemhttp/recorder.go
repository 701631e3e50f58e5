package idemhttp

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"
)

var (
	errSilent   = errors.New("idemhttp: the handler wrote no response; call WriteHeader, or set Config.ImplicitOK if that means 200, but never if the router renders errors or runs the handler after the middleware has returned, as Fiber's adaptor does: retries would then repeat writes or replay a false success; see docs/routers.md")
	errHijack   = fmt.Errorf("idemhttp: a connection cannot be taken over before the commit: %w", http.ErrNotSupported)
	errFinished = errors.New("idemhttp: Write after the handler returned")
)

// recorder is the handler's ResponseWriter. It has no Unwrap method, so that nothing
// can reach the client past it.
type recorder struct {
	real http.ResponseWriter
	// header starts as a copy of what outer middleware has set.
	header     http.Header
	limit      int64
	implicitOK bool
	response   Response
	hijacked   bool
	// abandoned is true after a panic. Some routers recover through the writer that the
	// handler had; if that went nowhere, the client would get an empty 200.
	abandoned bool
	// err fails the request whatever the handler does next.
	err error
}

func newRecorder(w http.ResponseWriter, cfg *Config) *recorder {
	return &recorder{real: w, header: w.Header().Clone(), limit: cfg.MaxResponseBytes, implicitOK: cfg.ImplicitOK}
}

// serve runs the handler and returns what it wrote.
func (rec *recorder) serve(handler http.Handler, r *http.Request) (Response, error) {
	returned := false
	defer func() {
		if !returned {
			rec.abandoned, rec.header = true, rec.real.Header()
		}
	}()
	handler.ServeHTTP(rec, r)
	returned = true
	if rec.implicitOK && rec.response.Status == 0 && !rec.hijacked && rec.err == nil {
		// Handlers also return in silence when they give up on a cancelled request.
		rec.err = r.Context().Err()
		rec.WriteHeader(http.StatusOK)
	}
	return rec.finish()
}

func (rec *recorder) Header() http.Header { return rec.header }

func (rec *recorder) WriteHeader(status int) {
	switch {
	case rec.abandoned:
		rec.real.WriteHeader(status)
	case rec.response.Status != 0:
	case status < 100 || status > 999:
		panic(fmt.Sprintf("invalid WriteHeader code %d", status)) // as net/http does
	case status == http.StatusSwitchingProtocols:
		rec.err = errHijack
	case status >= http.StatusOK:
		rec.response.Status = status
		rec.response.Header, rec.response.added = changes(rec.real.Header(), rec.header)
	}
}

func (rec *recorder) Write(p []byte) (int, error) {
	if rec.abandoned {
		return rec.real.Write(p)
	}
	if rec.err != nil {
		return 0, rec.err
	}
	rec.WriteHeader(http.StatusOK)
	if len(p) > 0 && !allowsBody(rec.response.Status) {
		return 0, http.ErrBodyNotAllowed
	}
	if int64(len(rec.response.Body)+len(p)) > rec.limit {
		rec.err = responseTooLarge(rec.limit)
		return 0, rec.err
	}
	rec.response.Body = append(rec.response.Body, p...)
	return len(p), nil
}

// Flush fixes the status and the headers, as it does in net/http, but sends nothing.
func (rec *recorder) Flush() { rec.WriteHeader(http.StatusOK) }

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

	declared := slices.Concat(listed(rec.real.Header(), "Trailer"), listed(response.Header, "Trailer"), listed(response.added, "Trailer"))
	for name, values := range rec.header {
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
