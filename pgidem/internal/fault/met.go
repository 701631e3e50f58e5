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

// WithoutState hides the SQLSTATE of an attempt's failure from fn, which might otherwise retry its transaction for ever.
func WithoutState(failure error) error {
	if SQLState(failure) != "" {
		return errors.New(failure.Error())
	}
	return failure
}
