package fault

import "errors"

// Met has the errors that one attempt has met.
type Met struct {
	// Failure is the first thing that ruled out the commit.
	Failure error
	// These are the last error of any statement, the last that a retry may get past, and the last 40001.
	Last, Transient, Conflict error
	Deadlocks                 int
}

// Note records the error of a statement.
func (m *Met) Note(err error) {
	m.Last = err
	if Transient(err) {
		m.Transient = err
	}
	switch SQLState(err) {
	case SerializationFailure:
		m.Conflict = err
	case deadlock:
		m.Deadlocks++
	}
}

// MayPass reports whether a statement has met an error that a retry may get past. One that was sent
// beside a read-only transaction has the SQLSTATE of a standby, but has also failed the attempt.
func (m Met) MayPass() bool {
	return m.Transient != nil && (m.Failure == nil || SQLState(m.Transient) != ReadOnly)
}

// WithoutState hides the SQLSTATE of an attempt's failure from fn, which might otherwise retry its transaction for ever.
func WithoutState(failure error) error {
	if SQLState(failure) != "" {
		return errors.New(failure.Error())
	}
	return failure
}
