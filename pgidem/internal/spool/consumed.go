package spool

import (
	"errors"
	"io"
	"net/http"
	"reflect"
	"strings"
)

// Remedy is what to do about a body that was read before the Spool got it.
const Remedy = "have outer middleware put a copy back in r.Body"

// ErrConsumed means that something read or closed the body before the Spool got it.
var ErrConsumed = errors.New("idemhttp: the request body was read before the middleware, or closed; " + Remedy)

// net/http does not export the error that HTTP/2 gives.
func isClosed(err error) bool {
	return errors.Is(err, http.ErrBodyReadAfterClose) || err != nil && err.Error() == "body closed by handler"
}

// A State says whether a body still had all that the client sent.
type State int

// A body is Doubtful if it looks the same whether or not it was read.
const (
	Whole State = iota
	Doubtful
	Consumed
)

// State is that of the filled Spool's body.
func (s *Spool) State() State { return StateOf(s.request, s.source, s.size) }

// StateOf judges r's body by the size that was left of it.
func StateOf(r *http.Request, body io.Reader, size int64) State {
	switch {
	case size == 0 && r.ContentLength < 0:
		return Doubtful
	case size >= r.ContentLength:
		return Whole
	case isAsSent(body), size == 0 && !mayEncodeNothing(r):
		return Consumed
	case size > 0 && r.Header.Get("Content-Encoding") != "":
		return Whole // a short body grows when it is compressed
	}
	return Doubtful // middleware that decodes or rewrites a body often leaves its length
}

// mayEncodeNothing reports whether r may be a compressed empty body. Some decompressors
// remove the header, and leave only the length, which from gzip is one of two.
func mayEncodeNothing(r *http.Request) bool {
	return r.ContentLength == 20 || r.ContentLength == 23 || r.ContentLength <= 64 && r.Header.Get("Content-Encoding") != ""
}

// AsSent is a body that stands for the server's own, in a request that has no server.
type AsSent struct{ io.ReadCloser }

var limitedType = reflect.TypeOf(http.MaxBytesReader(nil, nil, 0))

// isAsSent reports whether body is the server's own, so that nothing can have decoded it.
// A wrong false only makes a warning of an error.
func isAsSent(body io.Reader) bool {
	if _, ok := body.(AsSent); ok {
		return true
	}
	t := reflect.TypeOf(body)
	if t == nil || t == limitedType || t.Kind() != reflect.Pointer {
		return false
	}
	from := t.Elem().PkgPath()
	return from == "net/http" || strings.HasPrefix(from, "net/http/internal/") || from == "golang.org/x/net/http2"
}
