// Package spool keeps a request body as it is read, so that it can be read again: the
// start in memory, the rest in a temporary file.
package spool

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
)

// ErrFile means that the fault is the server's, not the request's.
var ErrFile = errors.New("keep the request body in a temporary file")

var errBrokenOff = errors.New("idemhttp: the body is large enough for lock-only mode")

// Limits say how much of a body is kept, and where.
type Limits struct {
	MaxBytes       int64
	MaxMemoryBytes int64
	TempDir        string
}

// A Spool holds one request's body. It is not for concurrent use.
type Spool struct {
	limits  Limits
	request *http.Request
	// source is the body as it was at the first read.
	source io.Reader
	memory []byte
	file   *os.File
	linked bool
	size   int64
	// err ends the reading: io.EOF, or what Fill returns.
	err error
}

// New returns a Spool for r's body, which it has yet to read.
func New(r *http.Request, limits Limits) *Spool {
	s := &Spool{limits: limits, request: r}
	if r.ContentLength > limits.MaxBytes {
		s.err = &http.MaxBytesError{Limit: limits.MaxBytes}
	}
	return s
}

// Size is the number of bytes read so far.
func (s *Spool) Size() int64 { return s.size }

// Touched reports whether the body has been asked for any.
func (s *Spool) Touched() bool { return s.source != nil }

func (s *Spool) Read(p []byte) (int, error) {
	if s.err != nil {
		return 0, s.err
	}
	if s.source == nil {
		if s.source = s.request.Body; s.source == nil {
			s.source = http.NoBody
		}
	}
	n, err := s.source.Read(p)
	s.size, s.err = s.size+int64(n), err
	switch {
	case s.size > s.limits.MaxBytes:
		s.err = &http.MaxBytesError{Limit: s.limits.MaxBytes}
	case isClosed(err):
		s.err = ErrConsumed
	case err == nil || err == io.EOF:
		if err := s.keep(p[:n]); err != nil {
			s.err = fmt.Errorf("%w: %w", ErrFile, err)
		}
	}
	return n, s.err
}

func (s *Spool) keep(p []byte) error {
	fits := min(int64(len(p)), s.limits.MaxMemoryBytes-int64(len(s.memory)))
	if need := int64(len(s.memory)) + fits; need > int64(cap(s.memory)) {
		// Few steps, and never past the limit: append would leave several times the
		// body behind as garbage.
		size := min(max(need, 4*int64(cap(s.memory))), s.limits.MaxMemoryBytes)
		s.memory = append(make([]byte, 0, size), s.memory...)
	}
	if s.memory, p = append(s.memory, p[:fits]...), p[fits:]; len(p) == 0 {
		return nil
	}
	if s.file == nil {
		if err := s.createFile(); err != nil {
			return err
		}
	}
	_, err := s.file.Write(p)
	return err
}

// createFile makes a file with no name, which cannot outlive even a killed process.
// Failing that it removes the name at once or, on Windows, at close.
func (s *Spool) createFile() (err error) {
	if s.file, err = createNameless(s.limits.TempDir); err == nil {
		return nil
	}
	if s.file, err = os.CreateTemp(s.limits.TempDir, "pgidem-body-"); err == nil {
		s.linked = os.Remove(s.file.Name()) != nil
	}
	return err
}

// Tee reads the body from its start, and keeps it. It breaks off past a positive limit.
// Call Fill before the next Tee.
func (s *Spool) Tee(limit int64) io.Reader {
	var from io.Reader = s
	if errors.Is(s.err, io.EOF) {
		from = s.Copy()
	}
	return readerFunc(func(p []byte) (int, error) {
		if limit > 0 && s.size > limit {
			return 0, errBrokenOff
		}
		return from.Read(p)
	})
}

// Fill reads what is left of the body. Its error is an *http.MaxBytesError, ErrFile,
// ErrConsumed or the body's own.
func (s *Spool) Fill() error { return Pour(io.Discard, s) }

// Copy reads the filled spool from its start.
func (s *Spool) Copy() io.ReadCloser {
	switch {
	case s.size == 0:
		return http.NoBody
	case s.file == nil:
		return io.NopCloser(bytes.NewReader(s.memory))
	}
	return io.NopCloser(io.MultiReader(bytes.NewReader(s.memory), io.NewSectionReader(s.file, 0, s.size-int64(len(s.memory)))))
}

// Close frees the file. It may be called again.
func (s *Spool) Close() {
	if s.file != nil {
		_ = s.file.Close()
		if s.linked {
			_ = os.Remove(s.file.Name())
			s.linked = false
		}
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// Pour is io.Copy without a new buffer for each request.
func Pour(to io.Writer, from io.Reader) error {
	buffer := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buffer)
	_, err := io.CopyBuffer(to, from, buffer[:])
	return err
}
