// Package after keeps the user's functions that wait for the end of a transaction or a request.
// Its tests are those of AfterCommit and AfterAttempt, in internal/behaviour.
package after

import (
	"slices"
	"sync"
)

// Due are functions whose wait is over.
type Due []func()

// Run runs them in order.
func (due Due) Run() {
	for _, run := range slices.Backward(due) {
		defer run() // so that runtime.Goexit skips none
	}
}

// A Queue has the functions that wait for one end.
type Queue struct {
	mu    sync.Mutex
	funcs Due
	ended bool
}

// Add keeps run, unless End has been called.
func (q *Queue) Add(run func()) (kept bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.ended {
		q.funcs = append(q.funcs, run)
	}
	return !q.ended
}

// End returns the functions, once.
func (q *Queue) End() (due Due) {
	q.mu.Lock()
	defer q.mu.Unlock()
	due, q.funcs, q.ended = q.funcs, nil, true
	return due
}
