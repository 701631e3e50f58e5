package protocol

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
)

// patience is how long a statement waits for a turn whose holder is doing nothing.
const patience = 5 * time.Second

// turns lets the goroutines of one fn share its connection, as they would share a pool.
type turns struct {
	mu sync.Mutex
	// wake is closed at any change. It is nil while nobody waits.
	wake chan struct{}
	// closed refuses new statements, and ended also the reading of open rows.
	closed, ended bool
	// running is true during a call into the driver. callsBack says that this call runs
	// code of fn's, which may be what is asking for a turn.
	running, callsBack bool
	// open counts the rows and batch results that are yet to be closed.
	open int
	// nests are the open transactions of DBs, outermost first.
	nests []*nest
}

// A user is one way to an attempt's transaction.
type user struct {
	attempt *Attempt
	// viaDB is false for the transaction that fn is given. As any transaction, that
	// waits neither for open rows nor for nested ones.
	viaDB bool
	nest  *nest
}

var (
	errNoTurn = fmt.Errorf("pgidem: DB has one connection for a whole attempt, and for %v that has been held by open rows, "+
		"a batch, a copy or another goroutine's transaction; finish those before sending this statement", patience)
	errAttemptOver = fmt.Errorf("pgidem: DB was given the context of an attempt that has ended; "+
		"pass it through pgidem.Detach to use the pool: %w", pgx.ErrTxClosed)
)

// take waits until u may send query. The caller must call give, unless take fails.
func (u user) take(ctx context.Context, query string, callsBack bool) error {
	a := u.attempt
	a.mu.Lock()
	defer a.mu.Unlock()
	for {
		switch {
		case u.nest != nil && u.nest.ended, a.closed && !u.viaDB:
			return pgx.ErrTxClosed
		case a.closed:
			return errAttemptOver
		case !a.running && (!u.viaDB || a.open == 0 && u.mayEnterNests(query)):
			a.running, a.callsBack, a.used = true, callsBack, true
			return nil
		}
		if err := a.await(ctx, !a.running || a.callsBack); err != nil {
			return err
		}
	}
}

// give ends a call into the driver, which has changed the number of open results by opened.
func (t *turns) give(opened int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.running = false
	t.open += opened
	t.wakeAll()
}

func (t *turns) wakeAll() {
	if t.wake != nil {
		close(t.wake)
		t.wake = nil
	}
}

// await unlocks mu until something changes.
func (t *turns) await(ctx context.Context, bounded bool) error {
	if t.wake == nil {
		t.wake = make(chan struct{})
	}
	wake := t.wake
	t.mu.Unlock()
	defer t.mu.Lock()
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

// end takes the connection back from fn, once a goroutine that fn left behind has
// finished the call that it is in.
func (a *Attempt) end() {
	a.mu.Lock()
	a.closed, a.ended = true, true
	a.wakeAll()
	for a.running {
		_ = a.await(context.Background(), false) // cannot fail
	}
	lent := a.sqlGuard
	a.mu.Unlock()
	lent.close()
}

// A hold is the claim of open rows or batch results on the connection.
type hold struct {
	attempt *Attempt
	// weight is 1 if the hold counts in turns.open.
	weight int
	// done is true once the results no longer need the connection.
	done bool
	// cut is true if the attempt ended first.
	cut bool
}

var errResultsOver = errors.Join(errors.New("pgidem: results were read after fn returned"), pgx.ErrTxClosed)

// use makes a call on the results, which says whether it was the last.
func (h *hold) use(callsBack bool, call func() (last bool, err error)) error {
	a := h.attempt
	if h.done {
		_, err := call()
		return a.note(err)
	}
	a.mu.Lock()
	for a.running && !a.ended {
		_ = a.await(context.Background(), false) // cannot fail
	}
	if h.cut = a.ended; h.cut {
		a.mu.Unlock()
		return errResultsOver
	}
	a.running, a.callsBack = true, callsBack
	a.mu.Unlock()

	defer func() {
		if h.done {
			a.give(-h.weight)
		} else {
			a.give(0)
		}
	}()
	var err error
	h.done, err = call()
	return a.note(err)
}

// send makes a call that leaves no results open.
func (u user) send(ctx context.Context, query string, callsBack bool, call func() error) error {
	if err := u.take(ctx, query, callsBack); err != nil {
		return err
	}
	defer u.attempt.give(0)
	return u.attempt.note(call())
}

// start makes a call that leaves results open, unless it fails.
func (u user) start(ctx context.Context, query string, call func() error) (h hold, err error) {
	h = hold{attempt: u.attempt, done: true}
	if err := u.take(ctx, query, false); err != nil {
		return h, err
	}
	defer func() { u.attempt.give(h.weight) }()
	if err = u.attempt.note(call()); err == nil {
		h.weight, h.done = 1, false
	}
	return h, err
}
