package fault

import (
	"context"
	"errors"
)

// SeenErrors are those that one attempt has met.
type SeenErrors struct {
	// Failure is the first thing that ruled out the commit.
	Failure error
	// These are the last error of any statement, the last that a retry may get past, and the last 40001.
	Last, Transient, Conflict error
	Deadlocks                 int
}

// Note records the error of a statement.
func (s *SeenErrors) Note(err error) {
	if SQLState(err) != "" || !wasStopped(s.Last) { // or else err only says that the driver has closed the connection
		s.Last = err
	}
	if Transient(err) {
		s.Transient = err
	}
	switch SQLState(err) {
	case SerializationFailure:
		s.Conflict = err
	case deadlock:
		s.Deadlocks++
	}
}

// wasStopped reports whether err is that of a statement whose context has passed its deadline. lib/pq gives Postgres's error.
func wasStopped(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || SQLState(err) == queryCancelled
}

// MayPass reports whether a statement has met an error that a retry may get past. One that was sent
// beside a read-only transaction has the SQLSTATE of a standby, but has also failed the attempt.
func (s SeenErrors) MayPass() bool {
	return s.Transient != nil && (s.Failure == nil || SQLState(s.Transient) != ReadOnly)
}

// WithoutState hides the SQLSTATE of an attempt's failure from fn, which might otherwise retry its transaction for ever.
func WithoutState(failure error) error {
	if SQLState(failure) != "" {
		return errors.New(failure.Error())
	}
	return failure
}
