// Package spool keeps the bodies of requests and responses, within limits for the whole process.
// Its tests are those of package idemhttp.
package spool

import (
	"io"
	"net/http"
	"sync"
)

// A Spool holds one request's body, so that it can be read again. It is not for concurrent use.
type Spool struct {
	Buffer
	// Skipped is how much of the body has been read already, and is not to be held.
	Skipped  int64
	maxBytes int64
	request  *http.Request
	// source is the body as it was when Fill was first called, and err what that returned.
	source io.Reader
	err    error
}

// New returns a Spool for r's body, which it has yet to read.
func New(r *http.Request, maxBytes int64, limits Limits) *Spool {
	return &Spool{Buffer: Buffer{Limits: limits}, maxBytes: maxBytes, request: r}
}

// Touched reports whether Fill has been called.
func (s *Spool) Touched() bool { return s.source != nil }

// Fill reads the body, unless it has done so. Its error is an *http.MaxBytesError, fault.ErrNoRoom,
// ErrConsumed or the body's own.
func (s *Spool) Fill() error {
	if !s.Touched() {
		if s.source = s.request.Body; s.source == nil {
			s.source = http.NoBody
		}
		s.err = s.fill()
	}
	return s.err
}

func (s *Spool) fill() error {
	if s.request.ContentLength > s.maxBytes {
		return &http.MaxBytesError{Limit: s.maxBytes}
	}
	if err := s.expect(s.request.ContentLength - s.Skipped); err != nil {
		return err
	}
	err := Pour(&s.Buffer, http.MaxBytesReader(nil, io.NopCloser(s.source), s.maxBytes))
	if isClosed(err) {
		return ErrConsumed
	}
	return err
}

// Copy reads the filled spool from its start.
func (s *Spool) Copy() io.ReadCloser {
	if s.size == 0 {
		return http.NoBody
	}
	return io.NopCloser(s.Open())
}

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// Pour is io.Copy without a new buffer for each request.
func Pour(to io.Writer, from io.Reader) error {
	buffer := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buffer)
	_, err := io.CopyBuffer(to, from, buffer[:])
	return err
}
