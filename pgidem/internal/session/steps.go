package session

import (
	"context"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// Steps is the row of an attempt, as its steps see it.
type Steps interface {
	// KeyAndSettings returns those of the attempt. The key is empty if it has none.
	KeyAndSettings() (record.Key, *protocol.Settings)
	// Values returns what the steps have stored, by name.
	Values() map[string][]byte
	// Commit records point, and ends the session. After an error nothing is open.
	Commit(ctx context.Context, point Checkpoint) error
	// Reopen opens the session again, under the claim.
	Reopen(ctx context.Context) (Session, error)
}

// A Checkpoint is what one commit adds to the row.
type Checkpoint struct {
	// Name is empty unless a step has succeeded with Value.
	Name  string
	Value []byte
	// Lease keeps duplicates out while a Call runs, since no lock does.
	Lease time.Duration
}
