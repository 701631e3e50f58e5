package serial

import (
	"context"
	"errors"
	"iter"
	"runtime/debug"
	"strings"
	"sync"
	"time"
)

// ErrClosed is the answer of a TxLock whose fn has returned.
var ErrClosed = errors.New("pgidem: the attempt has ended")

// A TxLock is held by the goroutine that has a transaction open, and briefly by each call on its
// way to the connection. Its holder may take it again, since a goroutine cannot wait for itself.
type TxLock struct {
	conn *Conn
	lock lock

	mu sync.Mutex
	// holder is set by Keep. count is how many calls of Unlock are due.
	holder string
	count  int
	closed bool
}

// NewTxLock returns the lock of one attempt on c.
func (c *Conn) NewTxLock() *TxLock { return &TxLock{conn: c, lock: make(lock, 1)} }

// Goroutine identifies the calling goroutine. A trace takes microseconds for each frame, and a
// handler's stack is deep. That of a new goroutine is short, and names its parent. iter.Pull
// runs one without the scheduler.
func Goroutine() string {
	next, stop := iter.Pull(func(yield func([]byte) bool) { yield(debug.Stack()) })
	defer stop()
	trace, _ := next()
	_, frames, _ := strings.Cut(string(trace), "\n") // the first line may have the profiler's labels
	_, rest, _ := strings.Cut(frames, " in goroutine ")
	id, _, _ := strings.Cut(rest, "\n")
	return "goroutine " + id
}

// State returns the goroutine that has a transaction open, if any, and whether l is closed.
func (l *TxLock) State() (holder string, closed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.holder, l.closed
}

// Lock waits until no other goroutine has a transaction open.
func (l *TxLock) Lock(ctx context.Context) error {
	holder, closed := l.State()
	if holder != "" && l.lockAgain(Goroutine()) {
		return nil
	} else if closed {
		return ErrClosed
	}
	if err := l.conn.await(ctx, l.lock); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		<-l.lock
		return ErrClosed
	}
	l.count = 1
	return nil
}

func (l *TxLock) lockAgain(goroutine string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.holder == goroutine {
		l.count++
	}
	return l.holder == goroutine
}

// Keep has the lock, which the caller holds, outlast its call. That takes one more Unlock, from any goroutine.
func (l *TxLock) Keep() {
	goroutine := Goroutine()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.holder = goroutine
	l.count++
}

// Unlock undoes one Lock or Keep.
func (l *TxLock) Unlock() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.count--
	if l.count == 0 {
		l.holder = ""
		<-l.lock
	}
}

// Close refuses all but the holder. If wait is true and that is another goroutine, it gets Timeout to finish.
func (l *TxLock) Close(wait bool) {
	l.mu.Lock()
	l.closed = true
	holder, held := l.holder, l.count > 0
	l.mu.Unlock()
	if !wait || !held || holder == Goroutine() {
		return
	}
	select {
	case l.lock <- struct{}{}:
		<-l.lock
	case <-time.After(Timeout):
	}
}
