package idemtest

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/probe"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
	"github.com/pgidem/idempotency/pgidem/internal/session"
	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

// patience bounds each call into the user's code.
const patience = 30 * time.Second

var errInTx = errors.New("the check needs real commits, so it cannot run under the context of WithTx or of a request")

// A checker is the client of one Check.
type checker struct {
	Endpoint
	ctx context.Context
	// usual is how far the first request has moved Effects, and most the furthest that one has.
	usual, most int
	// steps is how many keys the first request has committed.
	steps int
	// optional has the steps whose failure the endpoint does not pass on.
	optional map[int]bool
	strays   []*stray
	// judged has the statements of strays that Postgres has been asked about, and written the
	// ids of the tables that attempts have written to.
	judged, written map[string]bool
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
	// chunked is true if the length of the body is not announced.
	chunked bool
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
	if mediaType(r.head.Header) == "application/x-www-form-urlencoded" {
		padding = "&idemtest=1"
	} else if isProtobuf(r.head.Header) {
		padding = unknownField
	}
	if message, ok := unframe(r.body); ok && isGRPC(r.head.Header) {
		return &request{head: r.head, body: frame(slices.Concat(message, []byte(padding)))}
	}
	return &request{head: r.head, body: slices.Concat(r.body, []byte(padding))}
}

// isEmpty reports whether r's body has nothing in it, once it is unzipped.
func (r *request) isEmpty() bool {
	plain, err := gzip.NewReader(bytes.NewReader(r.body))
	if err == nil {
		_, err = io.ReadFull(plain, make([]byte, 1))
	}
	return errors.Is(err, io.EOF)
}

// copy returns r as a server would have read it.
func (r *request) copy(ctx context.Context) *http.Request {
	copied := r.head.Clone(ctx)
	copied.RequestURI, copied.ContentLength, copied.Body = copied.URL.RequestURI(), int64(len(r.body)), http.NoBody
	if len(r.body) > 0 {
		copied.Body = spool.AsSent{ReadCloser: io.NopCloser(bytes.NewReader(r.body))}
	}
	if r.chunked {
		copied.ContentLength, copied.TransferEncoding = -1, []string{"chunked"}
		copied.Header.Del("Content-Length")
	}
	if isGRPC(copied.Header) {
		copied.Proto, copied.ProtoMajor, copied.ProtoMinor = "HTTP/2.0", 2, 0
	}
	return copied
}

// A mishap is what befalls one request.
type mishap struct {
	// beforeCommit runs when the work of a step has succeeded. Steps count from 1, in the order
	// in which they come that far. Its error fails the commit.
	beforeCommit func(step int, key record.Key) error
	// beforeHangUp, if set, runs as the answer begins, and then the client leaves.
	beforeHangUp func()
	// noWait has pgidem give ErrInFlight in spite of WithWait.
	noWait bool
}

// A gate holds a request at some point, while the trial sends others.
type gate struct {
	reached, opened context.Context
	reach, open     context.CancelFunc
}

func (c *checker) newGate() (g gate) {
	g.reached, g.reach = context.WithCancel(c.ctx)
	g.opened, g.open = context.WithCancel(c.ctx)
	return g
}

func (g gate) pass() {
	g.reach()
	<-g.opened.Done()
}

// holds waits for k to come to the gate, and reports whether it has.
func (g gate) holds(k *call[answer]) bool {
	select {
	case <-g.reached.Done():
	case <-k.done:
	case <-time.After(patience):
	}
	return g.reached.Err() != nil
}

// measure sends r, and says how far that moved Effects.
func (c *checker) measure(r *request, f mishap) (_ answer, moved int) {
	before := c.count()
	got := c.await(c.start(r, f))
	return got, distance(before, c.count())
}

func (c *checker) await(k *call[answer]) answer { return k.wait(c, "the handler") }

func (c *checker) start(r *request, f mishap) *call[answer] {
	return launch(c, func() (answer, error) { return c.serve(r, f), nil })
}

func (c *checker) serve(r *request, f mishap) (got answer) {
	ctx, cancel := context.WithCancel(r.head.Context())
	defer cancel()
	defer context.AfterFunc(c.ctx, cancel)()
	w := &writer{header: http.Header{}}
	if f.beforeHangUp != nil {
		w.hangUp = func() {
			f.beforeHangUp()
			cancel()
		}
	}
	t := &trace{checker: c, beforeCommit: f.beforeCommit}
	var noBody atomic.Bool
	ctx = probe.With(ctx, &probe.Probe{
		NoWait: f.noWait, Run: c.run, BeforeKeep: t.beforeKeep, Denied: t.denied, NoBody: func() { noBody.Store(true) },
	})
	defer func() {
		got = w.answer()
		got.keys, got.denials = t.end()
		got.consumed = noBody.Load() && !r.isEmpty()
		if p := recover(); p != nil {
			got.failure = fmt.Sprintf("a panic (%v)", p)
			if !w.hungUp { // where some handlers abort on the failed write
				got.status = 0
			}
		}
	}()
	c.Handler.ServeHTTP(w, r.copy(ctx))
	w.WriteHeader(http.StatusOK)
	return got
}

// run is probe.Probe.Run. Work that outlasts its client must still end with the check.
func (c *checker) run(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(c.ctx, cancel)
	return c.watch(ctx, work)
}

// A trace is what pgidem has done for one request, until its handler returned.
type trace struct {
	checker      *checker
	beforeCommit func(int, record.Key) error

	mu      sync.Mutex
	ended   bool
	keys    []record.Key
	denials []string
}

func (t *trace) beforeKeep(kept session.Attempt, key record.Key) error {
	a := kept.(*attempt.Attempt)
	if a.Enclosing() != nil {
		return nil // it commits with the attempt around it, so it is no step
	}
	t.mu.Lock()
	if !slices.Contains(t.keys, key) {
		t.keys = append(t.keys, key)
	}
	step, ended := slices.Index(t.keys, key)+1, t.ended
	t.mu.Unlock()
	if ended {
		return nil
	}
	if err := t.checker.noteWritten(a); err != nil || t.beforeCommit == nil {
		return err
	}
	return t.beforeCommit(step, key)
}

func (t *trace) denied(verdict string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.denials = append(t.denials, verdict)
}

func (t *trace) end() (keys []record.Key, denials []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.ended = true
	return slices.Clone(t.keys), slices.Clone(t.denials)
}
