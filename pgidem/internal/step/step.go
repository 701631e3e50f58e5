// Package step has the rules for the order of an attempt's Steps and Calls. It sends no SQL: package
// attempt commits a step, and package claim stores it. The tests are in internal/behaviour.
package step

import (
	"cmp"
	"errors"
	"fmt"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/session"
)

var (
	errBeside    = errors.New("another Step or Call of this attempt is running; they go one after another, and do not nest")
	errNameTwice = errors.New("this attempt has used that name already; give each Step and Call its own")
	errTookConn  = errors.New("the attempt has handed out its Conn or its LargeObjects, which a step would free; " +
		"take them inside the Step that needs them")
)

// These are the rules that only the attempt can check.
var (
	ErrOpen  = errors.New("a transaction, a savepoint or a Do is open, and would commit with the step; end that first")
	ErrWrote = errors.New("the attempt has written or sent a NOTIFY outside any step, and a retry would repeat that if it were committed now; " +
		"move it into a Step, or after the last Step and Call")
	ErrInCall = errors.New("pgidem: the attempt has no transaction during a Call; inside its function, use DB with the context that the function is given")
)

// A Sequence follows the steps of one attempt. Here a Call is a step too.
type Sequence struct {
	// Row is nil if the attempt cannot have steps.
	Row session.Steps

	mu sync.Mutex
	// names are those of the steps that this attempt has come to.
	names   map[string]bool
	running bool
	// These are true if, outside any step, fn has been given the driver's connection or has called AfterCommit.
	tookConn, hasAfterCommit bool
	failure                  error
}

// Start begins a step, which runs until Stop.
func (s *Sequence) Start(name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.running:
		return errBeside
	case s.names[name]:
		return errNameTwice
	case s.tookConn:
		return errTookConn
	case s.names == nil:
		s.names = map[string]bool{}
	}
	s.names[name], s.running = true, true
	return nil
}

// Stop ends the step that is running.
func (s *Sequence) Stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running = false
}

// Running reports whether a step has started, and not stopped.
func (s *Sequence) Running() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.running
}

// Started reports whether the attempt has come to any step.
func (s *Sequence) Started() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.names) > 0
}

// HasStored reports whether the attempt has come to any step, and some step has a stored value.
func (s *Sequence) HasStored() bool { return s.Started() && len(s.Row.Values()) > 0 }

// NoteConn is called when fn is given the driver's connection.
func (s *Sequence) NoteConn() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tookConn = s.tookConn || !s.running
}

// NoteAfterCommit is called when fn calls that.
func (s *Sequence) NoteAfterCommit() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hasAfterCommit = s.hasAfterCommit || !s.running
}

// HasAfterCommit reports whether a function waits for the attempt's last commit.
func (s *Sequence) HasAfterCommit() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.hasAfterCommit
}

// CheckCaughtUp returns an error until this attempt has come to every step that earlier ones have stored.
// Before that, it is on another path than they were.
func (s *Sequence) CheckCaughtUp() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name := range s.Row.Values() {
		if !s.names[name] {
			return fmt.Errorf("an earlier attempt went on to step %q, and a retry must come to that before it does anything new", name)
		}
	}
	return nil
}

// Fail makes reason the answer of the attempt, whatever fn makes of it, unless there is an earlier one.
func (s *Sequence) Fail(reason error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failure = cmp.Or(s.failure, reason)
}

// Failure returns what Fail was given first, or nil.
func (s *Sequence) Failure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}
