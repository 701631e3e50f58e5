package pgidem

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
