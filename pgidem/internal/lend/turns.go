package lend

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// patience is how long a statement waits for a turn whose holder is doing nothing.
const patience = 5 * time.Second

// turns lets the goroutines of one fn share its connection, as they would share a pool.
type turns struct {
	// wake is closed at any change. It is nil while nobody waits.
	wake chan struct{}
	// closed refuses new statements, and ended also the reading of open rows.
	closed, ended bool
	// running is true during a call into the driver. callsBack says that this call runs
	// code of fn's, which may be what is asking for a turn.
	running, callsBack bool
	// openResults counts the rows and batch results that are yet to be closed.
	openResults int
}

// A Handle is one way in which fn reaches the connection.
type Handle struct {
	loan *Loan
	// viaDB is false for the transaction that fn is given. As any transaction, that
	// waits neither for open rows nor for nested ones.
	viaDB bool
	// nested is set if the handle is a transaction begun on a DB.
	nested *nestedTx
}

// Tx is the handle of the transaction that fn is given.
func (l *Loan) Tx() Handle { return Handle{loan: l} }

// DB is the handle of a stand-in for the pool.
func (l *Loan) DB() Handle { return Handle{loan: l, viaDB: true} }

var (
	errNoTurn = fmt.Errorf("pgidem: DB has one connection for a whole attempt, and for %v that has been held by open rows, "+
		"a batch, a copy or another goroutine's transaction; finish those before sending this statement", patience)
	errAttemptOver = fmt.Errorf("pgidem: DB was given the context of an attempt that has ended; "+
		"pass it through pgidem.Detach to use the pool: %w", fault.ErrTxClosed)
	errResultsOver = errors.Join(errors.New("pgidem: results were read after fn returned"), fault.ErrTxClosed)
)

// take waits until h may send query. The caller must call give, unless take fails.
func (h Handle) take(ctx context.Context, query string, callsBack bool) error {
	l := h.loan
	l.mu.Lock()
	defer l.mu.Unlock()
	for {
		switch {
		case h.nested != nil && h.nested.ended, l.closed && !h.viaDB:
			return fault.ErrTxClosed
		case l.closed:
			return errAttemptOver
		case !l.running && (!h.viaDB || l.openResults == 0 && h.mayEnterNested(query)):
			l.running, l.callsBack, l.used = true, callsBack, true
			return nil
		}
		if err := l.await(ctx, !l.running || l.callsBack); err != nil {
			return err
		}
	}
}

// give ends a call into the driver, which has changed the number of open results by opened.
func (l *Loan) give(opened int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running = false
	l.openResults += opened
	l.wakeAll()
}

func (l *Loan) wakeAll() {
	if l.wake != nil {
		close(l.wake)
		l.wake = nil
	}
}

// await unlocks mu until something changes.
func (l *Loan) await(ctx context.Context, bounded bool) error {
	if l.wake == nil {
		l.wake = make(chan struct{})
	}
	wake := l.wake
	l.mu.Unlock()
	defer l.mu.Lock()
	var timeout <-chan time.Time
	if bounded {
		timeout = time.After(patience)
	}
	select {
	case <-wake:
		return nil
	case <-timeout:
		return errNoTurn
	case <-ctx.Done():
		return ctx.Err()
	}
}

// End takes the connection back from fn, once a goroutine that fn left behind has
// finished the call that it is in.
func (l *Loan) End() {
	l.mu.Lock()
	l.closed, l.ended = true, true
	l.wakeAll()
	for l.running {
		_ = l.await(context.Background(), false) // cannot fail
	}
	l.mu.Unlock()
	l.Conn.Revoke()
}

// Bypass counts the transaction as used, for a caller that is to reach it with no turn.
// It reports false if h is closed.
func (h Handle) Bypass() bool {
	l := h.loan
	l.mu.Lock()
	defer l.mu.Unlock()
	open := !l.closed && (h.nested == nil || !h.nested.ended)
	l.used = l.used || open
	return open
}

// Send makes a call that leaves no results open. callsBack says that it runs code of fn's.
func Send[T any](ctx context.Context, h Handle, query string, callsBack bool, call func() (T, error)) (value T, err error) {
	if err := h.take(ctx, query, callsBack); err != nil {
		return value, err
	}
	defer h.loan.give(0)
	value, err = call()
	return value, h.loan.Note(err)
}

// Open makes a call that leaves results open, unless it fails.
func Open[T any](ctx context.Context, h Handle, query string, call func() (T, error)) (value T, r *Results, err error) {
	r = &Results{loan: h.loan, done: true}
	if err := h.take(ctx, query, false); err != nil {
		return value, r, err
	}
	defer func() { h.loan.give(r.counted) }()
	if value, err = call(); err == nil {
		r.counted, r.done = 1, false
	}
	return value, r, h.loan.Note(err)
}

// Results are open rows or batch results, which keep the connection busy.
type Results struct {
	loan *Loan
	// counted is 1 if they count in openResults.
	counted int
	// done is true once they no longer need the connection.
	done bool
	// Cut is the error of results that the loan's end has cut short.
	Cut error
}

// Part returns the Results of one query in the batch r.
func (r *Results) Part() *Results { return &Results{loan: r.loan} }

// Read makes a call on the results, which says whether it was the last.
func (r *Results) Read(callsBack bool, call func() (last bool, err error)) (err error) {
	l := r.loan
	if r.done {
		_, err := call()
		return l.Note(err)
	}
	l.mu.Lock()
	for l.running && !l.ended {
		_ = l.await(context.Background(), false) // cannot fail
	}
	if l.ended {
		l.mu.Unlock()
		r.Cut = errResultsOver
		return r.Cut
	}
	l.running, l.callsBack = true, callsBack
	l.mu.Unlock()

	closed := 0
	defer func() { l.give(-closed) }()
	if r.done, err = call(); r.done {
		closed = r.counted
	}
	return l.Note(err)
}
