package lend

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
)

const (
	// patience is how long a statement waits for something that is doing nothing.
	patience = 5 * time.Second
	// Work that is under way when fn returns may pause for so long, and take so long in all.
	lastPause, lastWait = 250 * time.Millisecond, 2 * time.Second
)

// cleanupContext is for what has to be sent although ctx is done.
func cleanupContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), patience+finish.Timeout)
}

// turns lets the goroutines of one fn share its connection, as they would share a pool.
type turns struct {
	// wake is closed at any change. It is nil while nobody waits.
	wake chan struct{}
	// returned is true once fn has. closed refuses new statements, and ended also the
	// reading of open rows.
	returned, closed, ended bool
	// running is true while someone has the turn. callsBack says that its call runs code of
	// fn's, which may be what is asking for a turn.
	running, callsBack bool
	// calledOut is true while a copy waits for its source, which runs in the goroutine source.
	calledOut bool
	source    string
	// taken counts the turns that handles have had, and reads those of results.
	taken, reads int
}

// Goroutine identifies the calling goroutine. That only decides who waits: a goroutine
// cannot wait for itself. Whether a write is safe is for Postgres to say; see marks.go.
//
// A trace takes microseconds for each frame, and a handler's stack is deep. That of a new
// goroutine is short, and names its parent.
func Goroutine() string {
	traced := make(chan string, 1)
	go func() { traced <- string(debug.Stack()) }()
	_, frames, _ := strings.Cut(<-traced, "\n") // the first line may have the profiler's labels
	_, rest, _ := strings.Cut(frames, " in goroutine ")
	id, _, _ := strings.Cut(rest, "\n")
	return "goroutine " + id
}

var (
	errTimedOut = errors.New("timed out")
	// ErrNoTurn is the error of a statement for which the connection cannot be freed.
	ErrNoTurn = errors.New("pgidem: an attempt has one connection, so it cannot send a statement during a copy or a scan; " +
		"send it before or after")
)

// take waits until h may use the connection. The caller must call give, unless take fails.
func (h Handle) take(ctx context.Context) (err error) {
	l := h.loan
	l.mu.Lock()
	defer l.mu.Unlock()
	id, reads := "", -1
	me := func() string { // which is slow, and rarely needed
		if id == "" {
			id = Goroutine()
		}
		return id
	}
	for err == nil {
		l.closed = l.closed || l.returned && !l.underWay()
		switch {
		case l.closed && h == l.DBHandle():
			return errClosed
		case h.begun != nil && h.begun.ended, l.closed && !h.viaDB:
			return fault.ErrTxClosed
		case l.closed:
			return errUndone
		case l.running || l.calledOut && l.source != me():
			err = l.awaitTurn(ctx)
		case l.calledOut:
			err = l.failLocked(ErrNoTurn)
		case h.blocker(me) != nil:
			blocker := h.blocker(me)
			if err = l.await(ctx, patience); errors.Is(err, errTimedOut) {
				blocker.idle, err = !l.running && !l.calledOut, nil // its goroutine may be waiting for this one
			}
		case l.streaming != nil:
			err = l.makeWay(ctx, &reads)
		default:
			l.taken++
			l.running, l.callsBack, l.used = true, false, true
			return nil
		}
	}
	return err
}

// blocker returns the savepoint whose end h is to wait for, or nil. A rollback undoes
// whatever was sent meanwhile, so only its own goroutine, which cannot wait, goes in beside it.
// The transaction that fn is given waits only for a rollback that is on its way.
func (h Handle) blocker(me func() string) *Savepoint {
	for _, sp := range slices.Backward(h.loan.savepoints) {
		switch {
		case sp.owner == h, sp.idle, h.loan.misuse != nil: // in a failed attempt it may never end
			return nil
		case isDone(sp.cancelled):
			return sp
		case sp.goroutine == "":
		case h.viaDB && sp.goroutine != me():
			return sp
		default:
			return nil
		}
	}
	return nil
}

// underWay reports whether fn has begun anything that it has yet to finish.
func (l *Loan) underWay() bool {
	return l.running || l.calledOut || l.openResults > 0 || l.hasOpenTx()
}

func (l *Loan) give() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running = false; !l.calledOut {
		l.source = ""
	}
	l.wakeAll()
}

func (l *Loan) wakeAll() {
	if l.wake != nil {
		close(l.wake)
		l.wake = nil
	}
}

// await unlocks mu until something changes, or for limit if that is positive.
func (l *Loan) await(ctx context.Context, limit time.Duration) error {
	if l.wake == nil {
		l.wake = make(chan struct{})
	}
	wake := l.wake
	l.mu.Unlock()
	defer l.mu.Lock()
	var timeout <-chan time.Time
	if limit > 0 {
		timeout = time.After(limit)
	}
	select {
	case <-wake:
		return nil
	case <-timeout:
		return errTimedOut
	case <-ctx.Done():
		return ctx.Err()
	}
}

// awaitTurn waits for the driver as long as that takes, but not for code of fn's.
func (l *Loan) awaitTurn(ctx context.Context) error {
	if l.running && !l.callsBack {
		return l.await(ctx, 0)
	}
	err := l.await(ctx, patience)
	if errors.Is(err, errTimedOut) {
		return l.failLocked(fmt.Errorf("%w; it has waited for %v", ErrNoTurn, patience))
	}
	return err
}

// Turn makes a call while nothing else is using the connection.
func (h Handle) Turn(ctx context.Context, call func() error) error {
	if err := h.take(ctx); err != nil {
		return err
	}
	defer h.loan.give()
	if err := h.catchUp(ctx); err != nil {
		return err
	}
	return call()
}

// Send makes a call that sends query, and leaves no results open.
func Send[T any](ctx context.Context, h Handle, query string, call func() (T, error)) (value T, err error) {
	err = h.Turn(ctx, func() error {
		wrapper, err := h.wrap(ctx, query)
		if err != nil {
			return err
		}
		defer h.unwrap(ctx, wrapper)
		value, err = call()
		return h.note(err)
	})
	return value, err
}

// CallOut is for a call of Send's that runs code of fn's, such as the source of a copy.
// Meanwhile that code may read the rows that are in memory.
func (h Handle) CallOut(call func()) {
	l := h.loan
	l.mu.Lock()
	if l.source == "" {
		l.source = Goroutine()
	}
	l.running, l.calledOut = false, true
	l.wakeAll()
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		for l.running {
			_ = l.await(context.Background(), 0) // cannot fail
		}
		l.running, l.callsBack, l.calledOut = true, false, false
		l.wakeAll()
	}()
	call()
}

// End implements claim.Loan. A goroutine that fn has left behind may finish its rows or its
// transaction if it is quick, and in any case the call that it is in.
func (l *Loan) End(returned bool) {
	l.mu.Lock()
	l.returned = true
	for start := time.Now(); returned && !l.closed && l.underWay() && time.Since(start) < lastWait; {
		if l.await(context.Background(), lastPause) != nil && !l.running {
			break
		}
	}
	l.closed, l.ended = true, true
	l.wakeAll()
	for l.running || l.calledOut {
		_ = l.await(context.Background(), 0) // cannot fail
	}
	l.revoked = true
	l.learn()
	l.mu.Unlock()
	l.Conn.Revoke(returned)
}

// Closed reports whether l refuses new statements.
func (l *Loan) Closed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.closed
}

// Open reports whether h takes new statements.
func (h Handle) Open() bool {
	h.loan.mu.Lock()
	defer h.loan.mu.Unlock()
	return !h.loan.closed && (h.begun == nil || !h.begun.ended)
}

// Expose records that fn has been given a way to h's transaction that the loan cannot see.
func (h Handle) Expose() {
	l := h.loan
	l.mu.Lock()
	if l.used, l.exposed = true, true; h.begun != nil {
		h.begun.exposed = true
	} else {
		l.txExposed = true
	}
	l.mu.Unlock()
	if l.Unreleased() != "" {
		_ = h.Turn(context.Background(), func() error { return nil }) // if that fails, so does the attempt
	}
}
