package pgidem

import "github.com/pgidem/idempotency/pgidem/internal/fault"

// Match these with errors.Is.
var (
	// ErrInvalidKey means that the key breaks a limit of [Key]. No SQL was sent.
	ErrInvalidKey = fault.ErrInvalidKey

	// ErrInFlight means that another attempt holds the key. Try again shortly.
	ErrInFlight = fault.ErrInFlight

	// ErrMismatch means that the key was used with a different fingerprint. The
	// stored result stays.
	ErrMismatch = fault.ErrMismatch

	// ErrNoResult means that the key is taken but has no result: it was used in
	// idemhttp's lock-only mode, or its fn committed the transaction itself. The work
	// does not run again before the key expires.
	ErrNoResult = fault.ErrNoResult

	// ErrUnreadableResult means that the key's work committed, but its result cannot
	// be decoded or decrypted. The work does not run again before the key expires.
	ErrUnreadableResult = fault.ErrUnreadableResult

	// ErrNotMigrated means that the database lacks the schema that this version needs.
	ErrNotMigrated = fault.ErrNotMigrated

	// ErrOutcomeUnknown means that the COMMIT of [Run] got no answer in time. Retry
	// with the same key: that replays the work if it committed, and runs it if not.
	ErrOutcomeUnknown = fault.ErrOutcomeUnknown
)
