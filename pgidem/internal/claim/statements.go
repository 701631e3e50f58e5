package claim

import (
	"math"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// The verdicts of pgidem.claim.
const (
	claimed   = "claimed"
	reentered = "reentered"
	replayed  = protocol.Replayed
	mismatch  = protocol.Mismatch
	noResult  = protocol.NoResult
	inFlight  = protocol.InFlight
)

// An answer is what the database says of a key. Times are in Unix microseconds.
type answer struct {
	verdict string
	// column is the row's column fingerprint. A claim does not return that, so there it is what the claim has sent.
	column []byte
	// result is cut short if its size is over the limit that was asked for.
	result                 []byte
	size, created, expires int64
}

// resultIsLeftOut reports whether a result was too large to come with its answer.
func (a *answer) resultIsLeftOut() bool {
	return a.verdict == replayed && int64(len(a.result)) < a.size
}

const largeResult = 256 << 10

// fetchLimit is the size of the largest result that may come with an answer.
func fetchLimit(s *protocol.Settings) int64 {
	if s.BeforeLargeResult != nil {
		return largeResult
	}
	return math.MaxInt64
}

func uuid(id [16]byte) db.UUID { return db.UUID{Bytes: id, Valid: true} }

func interval(d time.Duration) db.Interval {
	return db.Interval{Microseconds: d.Microseconds(), Valid: true}
}

// claimedFor is the TTL of a claim. Work that takes less than the slack in it completes
// without moving expires_at, which spares both indexes a second entry.
func claimedFor(ttl time.Duration) db.Interval {
	return db.Interval{Microseconds: ttl.Microseconds() + min(time.Second, ttl/100).Microseconds(), Valid: true}
}

// until is the time left, or NULL if there is no deadline.
func until(deadline time.Time) db.Interval {
	if deadline.IsZero() {
		return db.Interval{}
	}
	return interval(time.Until(deadline))
}

// idleMs is the timeout to set with the claim, or 0.
func (c *call[T]) idleMs() int32 {
	if !c.session.OwnsTx() {
		return 0
	}
	return c.IdleMs()
}

// claimArgs are the arguments of pgidem.claim, with the readable columns as text or as bytes.
func claimArgs[T any, Text string | []byte](c *single[T], operation, key Text) []any {
	return []any{c.row.Scope, uuid(c.row.ID), c.row.LockID(), operation, key, c.row.FingerprintColumn(), claimedFor(c.TTL), c.idleMs()}
}

// claimStatement calls pgidem.claim. With a deadline, it waits no longer on the primary key.
func (c *single[T]) claimStatement(plain bool, deadline time.Time) db.Statement {
	dest := []any{&c.verdict, &c.size, &c.result, &c.created, &c.expires}
	if plain {
		return db.Statement{SQL: db.Claim, Args: append(claimArgs(c, c.row.Operation, c.row.Key), fetchLimit(&c.Settings)), Dest: dest}
	}
	args := append(claimArgs(c, []byte(c.row.Operation), []byte(c.row.Key)), fetchLimit(&c.Settings), until(deadline))
	return db.Statement{SQL: db.ClaimWithin, Args: args, Dest: dest}
}

// complete stores a result in the row that this transaction claimed.
func (c *single[T]) complete(stored []byte, ttl time.Duration) []db.Statement {
	s := db.Statement{SQL: db.Complete, Args: []any{c.row.Scope, uuid(c.row.ID), stored, interval(ttl)}, Dest: []any{&c.created}}
	if c.address.Valid && c.address.BlockNumber >= tooLargeToScan {
		s.SQL, s.Args = db.CompleteAt, append(s.Args, c.address)
	}
	if len(stored) > largeResult {
		return []db.Statement{s, {SQL: db.DropParameters, Args: []any{"", "", "", "", ""}}}
	}
	return []db.Statement{s}
}

// byIndex keeps statements from a plan that scans a small table, and would go on doing so as that grew.
func byIndex(statements ...db.Statement) []db.Statement {
	return db.Around(db.ForbidScans, statements, db.RestoreScans)
}

// forget deletes the row that this transaction claimed, unless that has steps which must not run again.
func (c *single[T]) forget() ([]db.Statement, error) {
	if c.Keyless || c.isUnfinished() {
		last, _, err := c.record(session.Checkpoint{})
		return last, err
	}
	return byIndex(db.Statement{SQL: db.Forget, Args: []any{c.row.Scope, uuid(c.row.ID)}}), nil
}

// Unreserve returns the statements that delete key's row, if it has that fingerprint and nobody else is at it.
func Unreserve(key record.Key, fingerprint []byte) []db.Statement {
	row := key.Row(fingerprint)
	return byIndex(db.Statement{SQL: db.Unreserve, Args: []any{row.Scope, uuid(row.ID), row.Fingerprint}})
}
