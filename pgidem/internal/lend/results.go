package lend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

const (
	// maxHeld is how much of its open results a loan keeps in memory.
	maxHeld = 64 << 20
	// readerPause is how long a statement waits for a sign that results which are larger have
	// another goroutine reading them.
	readerPause = time.Second
)

var (
	errTooLarge = fmt.Errorf("pgidem: an attempt has one connection, and the open rows that would have to make way for this statement "+
		"are over the limit of %d MiB; close them first, or read them in pages", maxHeld>>20)
	// ErrResultsOver is the error of results that the loan's end has cut short.
	ErrResultsOver = errors.Join(errors.New("pgidem: results were read after fn returned"), fault.ErrTxClosed)
)

// A Source is a driver's rows or batch results. Its methods are called with the turn.
type Source interface {
	// Hold reads a little more into memory, and adds its size to Results.Held.
	Hold() error
	// State says whether they still use the connection, and whether fn has yet to finish them.
	State() (streaming, open bool)
}

// Results let a Source use the connection between turns, until a statement needs it. Then
// the rest is read into memory.
type Results struct {
	// Held is the size of what the Source has in memory.
	Held int

	handle  Handle
	source  Source
	ctx     context.Context
	wrapper *Savepoint
	// counted and open are what the loan's sums have of these results.
	counted int
	open    bool
}

// Open makes a call that sends query, and after which source has its results.
func (r *Results) Open(ctx context.Context, h Handle, query string, source Source, call func() error) error {
	return h.Turn(ctx, func() (err error) {
		if r.wrapper, err = h.wrap(ctx, query); err != nil {
			return err
		}
		r.handle, r.source, r.ctx, r.open = h, source, ctx, true
		h.loan.streaming = r
		h.loan.openResults++
		defer r.update()
		return h.note(call())
	})
}

// Read makes a call on the Source. callsBack says that it runs code of fn's.
func (r *Results) Read(callsBack bool, call func() error) (err error) {
	l := r.handle.loan
	l.mu.Lock()
	for err == nil && l.running && !l.ended {
		err = l.awaitTurn(context.Background())
	}
	if l.ended {
		err = ErrResultsOver
	}
	if err != nil {
		l.mu.Unlock()
		return err
	}
	l.running, l.callsBack, l.reads = true, callsBack, l.reads+1
	l.mu.Unlock()
	defer l.give()
	defer r.update()
	return r.handle.note(call())
}

// update tells the loan what has become of the Source.
func (r *Results) update() {
	l := r.handle.loan
	streaming, open := r.source.State()
	l.held, r.counted = l.held+r.Held-r.counted, r.Held
	if r.open && !open {
		r.open = false
		l.openResults--
	}
	if l.streaming == r && !streaming {
		l.streaming = nil
		if r.ctx.Err() != nil { // database/sql closes such rows by itself, and drops the driver's error
			l.mu.Lock()
			l.failures++
			l.mu.Unlock()
		}
		r.handle.unwrap(r.ctx, r.wrapper)
	}
}

// makeWay starts reading the streaming results into memory or, once that is full, waits for
// their reader to make room. It is called with mu locked, and the turn free. reads is the
// caller's to keep, and starts as -1.
func (l *Loan) makeWay(ctx context.Context, reads *int) error {
	r := l.streaming
	if *reads < 0 {
		*reads = l.reads
	}
	if l.held >= maxHeld {
		limit := readerPause
		if l.reads != *reads { // so the reader is not the goroutine that is waiting here
			limit = patience
		}
		err := l.await(ctx, limit)
		if errors.Is(err, errTimedOut) {
			return l.failLocked(errTooLarge)
		}
		return err
	}
	l.running, l.callsBack = true, false
	go func() { // because the rows come under their own context, not under ctx
		defer l.give()
		defer func() { // a tracer's panic, say, must not end the process from here
			if p := recover(); p != nil {
				l.streaming, _ = nil, l.Fail(fmt.Errorf("pgidem: a panic while open rows were read into memory: %v", p))
			}
		}()
		for l.streaming == r && l.held < maxHeld && ctx.Err() == nil {
			_ = r.handle.note(r.source.Hold()) // their reader gets it in due course
			r.update()
		}
	}()
	return cmp.Or(l.await(ctx, 0), ctx.Err())
}
