package idemhttp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
)

var errLockOnly = errors.New("idemhttp: the body is large enough for lock-only mode")

// spool keeps a request body as it is read: the start in memory, the rest in a file.
type spool struct {
	cfg    *Config
	source io.Reader
	memory []byte
	file   *os.File
	linked bool
	size   int64
	// err ends the reading: io.EOF, or the problem to answer with.
	err error
}

func newSpool(r *http.Request, cfg *Config) *spool {
	s := &spool{cfg: cfg, source: r.Body}
	if r.Body == nil {
		s.err = io.EOF
	}
	if r.ContentLength > cfg.MaxRequestBytes {
		s.err = tooLarge(cfg.MaxRequestBytes)
	}
	return s
}

func (s *spool) Read(p []byte) (int, error) {
	if s.err != nil {
		return 0, s.err
	}
	n, err := s.source.Read(p)
	s.size += int64(n)
	var outerLimit *http.MaxBytesError
	switch {
	case s.size > s.cfg.MaxRequestBytes:
		s.err = tooLarge(s.cfg.MaxRequestBytes)
	case errors.As(err, &outerLimit):
		s.err = tooLarge(outerLimit.Limit)
	case err != nil && err != io.EOF:
		s.err = unreadable(err)
	default:
		s.err = err
		if err := s.keep(p[:n]); err != nil {
			s.err = &problemError{unavailable(fmt.Errorf("idemhttp: keep the request body in a temporary file: %w", err))}
		}
	}
	return n, s.err
}

func (s *spool) keep(p []byte) error {
	fits := min(int64(len(p)), s.cfg.MaxMemoryBytes-int64(len(s.memory)))
	if need := int64(len(s.memory)) + fits; need > int64(cap(s.memory)) {
		// Few steps, and never past the limit: append would leave several times the
		// body behind as garbage.
		size := min(max(need, 4*int64(cap(s.memory))), s.cfg.MaxMemoryBytes)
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
func (s *spool) createFile() (err error) {
	if s.file, err = createNameless(s.cfg.TempDir); err == nil {
		return nil
	}
	if s.file, err = os.CreateTemp(s.cfg.TempDir, "pgidem-body-"); err == nil {
		s.linked = os.Remove(s.file.Name()) != nil
	}
	return err
}

// tee is the body as Config.Fingerprint sees it. It breaks off past a positive limit.
func (s *spool) tee(limit int64) io.ReadCloser {
	return io.NopCloser(readerFunc(func(p []byte) (int, error) {
		if limit > 0 && s.size > limit {
			return 0, errLockOnly
		}
		return s.Read(p)
	}))
}

// fill reads what is left of the body.
func (s *spool) fill() error { return pour(io.Discard, s) }

// copy reads the filled spool from its start.
func (s *spool) copy() io.ReadCloser {
	switch {
	case s.size == 0:
		return http.NoBody
	case s.file == nil:
		return io.NopCloser(bytes.NewReader(s.memory))
	}
	return io.NopCloser(io.MultiReader(bytes.NewReader(s.memory), io.NewSectionReader(s.file, 0, s.size-int64(len(s.memory)))))
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close()
		if s.linked {
			_ = os.Remove(s.file.Name())
		}
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// pour is io.Copy without a new buffer for each request.
func pour(to io.Writer, from io.Reader) error {
	buffer := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buffer)
	_, err := io.CopyBuffer(to, from, buffer[:])
	return err
}
