package idemtest

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// patience bounds each call into the user's code.
const patience = 30 * time.Second

var errInTx = errors.New("the check needs real commits, so it cannot run under the context of WithTx or of a request")

// A checker is the client of one Check.
type checker struct {
	Endpoint
	ctx context.Context
	// most is the furthest that one request has moved Effects.
	most int
	// halted is why the check cannot go on. Once it is set, no call is made, and what a
	// trial concludes is dropped.
	halted error
}

// A call runs the user's code in a goroutine of its own, since that may never return.
type call[T any] struct {
	done  chan struct{}
	value T
	err   error
}

func launch[T any](c *checker, run func() (T, error)) *call[T] {
	k := &call[T]{done: make(chan struct{}), err: errors.New("it ended its goroutine, as t.Fatal does")}
	if c.halted != nil {
		close(k.done)
		return k
	}
	go func() {
		defer close(k.done)
		defer func() {
			if p := recover(); p != nil {
				k.err = fmt.Errorf("panic: %v", p)
			}
		}()
		k.value, k.err = run()
	}()
	return k
}

// wait returns the value of the call, or halts the check.
func (k *call[T]) wait(c *checker, what string) (value T) {
	if c.halted != nil {
		return value
	}
	ctx, cancel := context.WithTimeout(c.ctx, patience)
	defer cancel()
	select {
	case <-k.done:
	case <-ctx.Done():
	}
	switch {
	case ctx.Err() != nil: // which may be all that made the call return
		c.halted = fmt.Errorf("%s did not return: %w. It may be waiting for a connection or a lock that the request's "+
			"own transaction holds, as a handler does that uses the pool in place of NewDB", what, ctx.Err())
	case k.err != nil:
		c.halted = fmt.Errorf("%s failed: %w", what, k.err)
	default:
		value = k.value
	}
	return value
}

func (c *checker) count() int {
	return launch(c, func() (int, error) { return c.Effects(c.ctx) }).wait(c, "Effects")
}

func distance(a, b int) int { return max(a-b, b-a) }

// newKey returns a UUID, the one form that every contract takes.
func newKey() string {
	var b [16]byte
	_, _ = rand.Read(b[:]) // never fails
	b[6], b[8] = b[6]&0x0f|0x40, b[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}

// A request can be sent any number of times. It is nil once the check has halted.
type request struct {
	head *http.Request
	body []byte
}

func (c *checker) build(newRequest func(string) *http.Request, key string) *request {
	return launch(c, func() (_ *request, err error) {
		r := &request{head: newRequest(key)}
		switch {
		case r.head == nil:
			return nil, errors.New("it is nil")
		case serve.In(r.head.Context()) != nil:
			return nil, errInTx
		case r.head.Body != nil:
			defer r.head.Body.Close()
			r.body, err = io.ReadAll(r.head.Body)
		}
		return r, err
	}).wait(c, "building the request")
}

// padded returns r with other bytes in its body, but the same key if that is among them.
func (r *request) padded() *request {
	padding := " "
	if strings.HasPrefix(strings.ToLower(r.head.Header.Get("Content-Type")), "application/x-www-form-urlencoded") {
		padding = "&idemtest=1"
	}
	return &request{r.head, slices.Concat(r.body, []byte(padding))}
}

// copy returns r as a server would have read it.
func (r *request) copy(ctx context.Context) *http.Request {
	copied := r.head.Clone(ctx)
	copied.RequestURI, copied.ContentLength, copied.Body = copied.URL.RequestURI(), int64(len(r.body)), http.NoBody
	if len(r.body) > 0 {
		copied.Body = io.NopCloser(bytes.NewReader(r.body))
	}
	return copied
}

// A mishap is what befalls one request.
type mishap struct {
	// beforeCommit runs when the work has succeeded. Its error fails the commit.
	beforeCommit func() error
	// hangUp has the client leave as the answer begins.
	hangUp bool
}

type answer struct {
	// status is 0 if the handler panicked before it had one.
	status   int
	body     []byte
	panicked string
	// keys are those of the attempts that came as far as their commit.
	keys []record.Key
}

func (a answer) ok() bool      { return a.status != 0 && a.status < http.StatusBadRequest }
func (a answer) crashed() bool { return a.status == 0 || a.status == http.StatusInternalServerError }

func (a answer) String() string {
	if a.status == 0 {
		return fmt.Sprintf("a panic (%s)", a.panicked)
	}
	return fmt.Sprintf("%d %#.200q", a.status, bytes.TrimSpace(a.body))
}

// measure sends r, and says how far that moved Effects.
func (c *checker) measure(r *request, f *mishap) (_ answer, moved int) {
	before := c.count()
	got := c.await(c.start(r, f))
	return got, distance(before, c.count())
}

func (c *checker) await(k *call[answer]) answer { return k.wait(c, "the handler") }

func (c *checker) start(r *request, f *mishap) *call[answer] {
	if f == nil {
		f = &mishap{}
	}
	return launch(c, func() (answer, error) { return c.serve(r, f), nil })
}

func (c *checker) serve(r *request, f *mishap) (got answer) {
	ctx, cancel := context.WithCancel(r.head.Context())
	defer cancel()
	defer context.AfterFunc(c.ctx, cancel)()
	w := &writer{header: http.Header{}}
	if f.hangUp {
		w.hangUp = cancel
	}
	var (
		mu   sync.Mutex
		keys []record.Key
	)
	ctx = claim.WithProbe(ctx, func(key record.Key) error {
		mu.Lock()
		keys = append(keys, key)
		mu.Unlock()
		if f.beforeCommit == nil {
			return nil
		}
		return f.beforeCommit()
	})
	defer func() {
		mu.Lock()
		defer mu.Unlock()
		got = answer{status: w.status, body: w.body, keys: slices.Clone(keys)}
		if p := recover(); p != nil {
			got.panicked = fmt.Sprint(p)
			if !f.hangUp { // where some handlers abort on the failed write
				got.status = 0
			}
		}
	}()
	c.Handler.ServeHTTP(w, r.copy(ctx))
	w.WriteHeader(http.StatusOK)
	return got
}

// A writer records what the handler sends, whether or not the client is there to get it.
type writer struct {
	header http.Header
	body   []byte
	status int
	hangUp func()
}

func (w *writer) Header() http.Header { return w.header }
func (w *writer) Flush()              { w.WriteHeader(http.StatusOK) }

func (w *writer) WriteHeader(status int) {
	if w.status != 0 || status < http.StatusOK {
		return
	}
	if w.status = status; w.hangUp != nil {
		w.hangUp()
	}
}

func (w *writer) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	w.body = append(w.body, p...)
	if w.hangUp != nil {
		return 0, io.ErrClosedPipe
	}
	return len(p), nil
}
