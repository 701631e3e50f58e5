package idemtest

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/record"
)

type answer struct {
	// status is 0 if the handler panicked before it had one. For gRPC it is that of grpcEnd.
	status   int
	location string
	body     []byte
	protobuf bool
	// failure describes a panic, or a gRPC call that has failed.
	failure string
	// keys are those of the steps that came as far as their commit, and denials what pgidem
	// said of the keys that it did not run.
	keys    []record.Key
	denials []string
	// early is true of a duplicate that was answered before the first request could commit.
	early bool
	// consumed is true if the request's body was read before it came to pgidem.
	consumed bool
}

func (a answer) ok() bool      { return a.status != 0 && a.status < http.StatusBadRequest }
func (a answer) crashed() bool { return a.status == 0 || a.status == http.StatusInternalServerError }

func (a answer) denied(verdict string) bool { return slices.Contains(a.denials, verdict) }

// lastKey is that of the middleware, if steps are nested in it.
func (a answer) lastKey() record.Key { return a.keys[len(a.keys)-1] }

func (a answer) String() string {
	if a.failure != "" && !a.ok() {
		return a.failure
	}
	text := fmt.Sprintf("%d %#.200q", a.status, bytes.TrimSpace(a.body))
	if a.location != "" {
		text += " at " + a.location
	}
	return text
}

// difference names the part in which two successes differ, if any. A sameBody says that
// they are meant to, so then only what would take a client elsewhere counts.
func difference(first, again answer, sameBody func(first, retry []byte) bool) string {
	sameStatus, sameLocation := first.status == again.status, first.location == again.location
	switch {
	case sameBody != nil:
		firstPath, _, _ := strings.Cut(first.location, "?")
		againPath, _, _ := strings.Cut(again.location, "?")
		sameStatus = first.status/100 == again.status/100
		sameLocation = firstPath == againPath || again.status < http.StatusMultipleChoices && (firstPath == "" || againPath == "")
	case first.protobuf:
		sameBody = sameMessage
	default:
		sameBody = bytes.Equal
	}
	switch {
	case !sameStatus:
		return "status"
	case !sameLocation:
		return "Location"
	case !sameBody(first.body, again.body):
		return "body"
	}
	return ""
}

// A writer records what the handler sends, whether or not the client is there to get it.
type writer struct {
	header   http.Header
	body     []byte
	status   int
	location string
	// hangUp, if set, is called as the answer begins.
	hangUp func()
	hungUp bool
}

func (w *writer) Header() http.Header { return w.header }
func (w *writer) Flush()              { w.WriteHeader(http.StatusOK) }

// These are what an http.ResponseController finds on a server's own writer.
func (*writer) SetReadDeadline(time.Time) error  { return nil }
func (*writer) SetWriteDeadline(time.Time) error { return nil }
func (*writer) EnableFullDuplex() error          { return nil }

func (w *writer) WriteHeader(status int) {
	if w.status != 0 || status < http.StatusOK {
		return
	}
	w.status, w.location = status, w.header.Get("Location")
	if !isGRPC(w.header) { // whose headers tell nothing, and may precede the work
		w.begin()
	}
}

func (w *writer) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	w.begin()
	w.body = append(w.body, p...)
	if w.hungUp {
		return 0, io.ErrClosedPipe
	}
	return len(p), nil
}

func (w *writer) begin() {
	if w.hangUp != nil && !w.hungUp {
		w.hungUp = true
		w.hangUp()
	}
}

func (w *writer) answer() answer {
	a := answer{status: w.status, location: w.location, body: w.body, protobuf: isProtobuf(w.header)}
	if a.status == http.StatusOK && isGRPC(w.header) {
		a.status, a.failure = grpcEnd(w.header, w.hungUp)
	}
	return a
}
