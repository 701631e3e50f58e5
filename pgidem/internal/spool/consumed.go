package spool

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"reflect"
	"strings"
)

// ErrConsumed means that something read or closed the body before the Spool got it.
var ErrConsumed = errors.New("idemhttp: the request body was read before the middleware, or closed; " +
	"have outer middleware put a copy back in r.Body")

// net/http does not export the error that HTTP/2 gives.
func isClosed(err error) bool {
	return errors.Is(err, http.ErrBodyReadAfterClose) || err != nil && err.Error() == "body closed by handler"
}

// An origin is the reader at the bottom of a request's body.
//
// Without a length, a drained body and an empty one behave exactly alike, and so do the
// rest of a body and a whole one. Only net/http's private fields tell them apart, so this
// file reads them. It never writes one, and takes a body it does not know to be whole.
type origin struct {
	value reflect.Value
	// direct is true if nothing above the origin can hold back, add or change bytes.
	direct bool
	// begun is true if bytes had been taken from it before the Spool's first read.
	begun bool
}

var (
	readerType = reflect.TypeFor[io.Reader]()
	bufferType = reflect.TypeFor[*bytes.Buffer]()
)

// findOrigin follows body through wrappers that hold one reader each.
func findOrigin(body io.Reader) origin {
	o := origin{value: reflect.ValueOf(body), direct: true}
	for range 16 { // wrappers may form a cycle
		if o.value = deref(o.value); o.value.Kind() != reflect.Struct {
			break
		}
		switch name := o.value.Type().String(); {
		case name == "http.body":
			// Of a chunked reader: inside a chunk, at its end, or past its CRLF.
			o.begun = isSet(field(o.value, "src", "n")) || isSet(field(o.value, "src", "checkEnd")) || isSet(field(o.value, "src", "buf"))
			return o
		case name == "http.http2requestBody", name == "http2.requestBody":
			return o
		case name == "bytes.Reader", name == "strings.Reader": // a copy, which may start anywhere
			return origin{begun: isSet(field(o.value, "i"))}
		case name == "http.maxBytesReader", name == "http.expectContinueReader", strings.HasPrefix(name, "io.nopCloser"):
		default:
			o.direct = false
		}
		o.value = onlyReader(o.value)
	}
	return origin{}
}

// onlyReader returns the one reader among wrapper's fields, apart from a buffer for logs.
func onlyReader(wrapper reflect.Value) (only reflect.Value) {
	for i := range wrapper.NumField() {
		if f := wrapper.Field(i); f.Type() != bufferType && f.Type().Implements(readerType) {
			if only.IsValid() {
				return reflect.Value{}
			}
			only = f
		}
	}
	return only
}

func deref(v reflect.Value) reflect.Value {
	for range 4 {
		if v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
			v = v.Elem()
		}
	}
	return v
}

// field returns the zero Value if v has no such path.
func field(v reflect.Value, path ...string) reflect.Value {
	for _, name := range path {
		if v = deref(v); v.Kind() != reflect.Struct {
			return reflect.Value{}
		}
		v = v.FieldByName(name)
	}
	return v
}

func isSet(v reflect.Value) bool { return v.IsValid() && !v.IsZero() }

// Consumed reports whether the filled Spool is known to lack bytes that the client sent.
func (s *Spool) Consumed() bool {
	length := s.request.ContentLength
	if s.size == 0 && length > 0 {
		return true
	}
	// Other wrappers may restore or decode, so behind one only an empty body proves a loss.
	if s.size > 0 && !s.origin.direct {
		return false
	}
	// Until its end has been read, HTTP/2 counts on another goroutine.
	if isSet(field(s.origin.value, "stream")) && isSet(field(s.origin.value, "sawEOF")) {
		received := field(s.origin.value, "stream", "bodyBytes")
		return received.CanInt() && received.Int() > s.size
	}
	return s.origin.begun || s.size < length
}
