package pgidem

import "github.com/pgidem/idempotency/pgidem/internal/record"

// A Key names one piece of work. Two keys are the same only if all three fields are.
type Key struct {
	// Scope says whose key it is: a tenant, an account, a credential's id. Anyone who
	// shares a scope can replay its results. It is UTF-8 without NUL, of at most 255
	// bytes, and may be empty.
	Scope string
	// Operation says what the key is for, such as "POST /orders". It may be empty.
	Operation string
	// Value is what the client sent: 1 to 255 characters, case-sensitive. Any bytes
	// are allowed, and one that is not UTF-8 counts as a character.
	Value string
}

// Derive returns a key for one step of k's work: the idempotency key to send to another
// API, or the Value of a later call. It is a UUID that depends on all of k and on label
// and on nothing else, so it is the same in every process and release, and also after k
// has expired. If k has no Value, as for a request with no key, it is random each time.
func (k Key) Derive(label string) string { return record.Key(k).Derive(label) }
