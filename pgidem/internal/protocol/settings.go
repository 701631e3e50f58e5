// Package protocol has what a call is told, by its options or by its transport, and what it reports.
package protocol

import (
	"context"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// Settings is what a call is told.
type Settings struct {
	TTL  time.Duration
	Wait time.Duration
	// Isolation is a level as Postgres spells it, or "" for the server's default.
	Isolation   string
	IdleTimeout time.Duration
	BatchSize   int32
	// Grace is how long the work may go on after its context has ended. Unless HasGrace
	// is true, a request with a key gets a default.
	Grace    time.Duration
	HasGrace bool
	record.Storage
	// Observer, if set, is told how each call ended.
	Observer func(context.Context, Event)
	// IsItemError, if set, tells the errors of a batch's fn that may be one item's.
	IsItemError func(error) bool
	// RunOnly names an option that was given and that Do cannot honour.
	RunOnly string

	// The rest are a transport's to set.

	// Route is Event.Route.
	Route string
	// Served is true if fn is a handler, whose failure a client gets as a server's error.
	Served bool
	// DeadlineIsClients is true if a deadline on the context is only the time at which the client gives up.
	DeadlineIsClients bool
	// HidesKey keeps the key from the server, and Seals the result and the fingerprint.
	HidesKey, Seals bool
	// Keyless runs the work in a unit of its own and remembers nothing.
	Keyless bool
	// LockOnly holds the key with neither fingerprint nor result. It needs Seals.
	LockOnly bool
	// OrdinaryTTL takes the place of TTL in that mode, once a step has committed.
	OrdinaryTTL time.Duration
	// MayStep says that the work may commit in steps.
	MayStep bool
	// MayRewind pays for the savepoint that RollBackAndStore needs.
	MayRewind bool
	// AcquireTimeout, if positive, bounds the wait for a pooled connection.
	AcquireTimeout time.Duration
	// BeforeLargeResult, if set, is called with the size of a large result before that is fetched for a replay.
	BeforeLargeResult func(ctx context.Context, size int64) error
	// Replies is a claim.Replies[T] for the call's T, or nil.
	Replies any
}

// Defaults are the Settings of a call with no options.
var Defaults = Settings{TTL: 24 * time.Hour, IdleTimeout: time.Minute, BatchSize: 1000}

// IdleMs is IdleTimeout as Postgres takes it. It never rounds down to zero.
func (s *Settings) IdleMs() int32 {
	return int32((s.IdleTimeout + time.Millisecond - 1).Milliseconds())
}

// LimitIdle returns the statements that set that timeout, if there is one.
func (s *Settings) LimitIdle() []db.Statement {
	if s.IdleTimeout == 0 {
		return nil
	}
	return []db.Statement{{SQL: db.LimitIdle, Args: []any{s.IdleMs()}}}
}
