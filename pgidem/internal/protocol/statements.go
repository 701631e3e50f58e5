package protocol

import (
	"crypto/sha256"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// A Statement is a query, its arguments, and where its answer goes, if anywhere.
type Statement struct {
	SQL  string
	Args []any
	// Dest receives each row in turn, and then Row is called, if it is set.
	Dest []any
	Row  func() error
	// Affected receives the number of rows written. Only a pipelined session sets it.
	Affected *int64
}

// A record is a key as its row has it.
type record struct {
	scope                       string
	id                          pgtype.UUID
	operation, key, fingerprint []byte
}

func newRecord(key Key, fingerprint []byte) record {
	sum := sha256.Sum256(fingerprint)
	operation, value := readable(key.Operation), readable(key.Value)
	all := append(append(append(make([]byte, 0, len(operation)+len(value)+len(sum)), operation...), value...), sum[:]...)
	return record{
		scope: key.Scope, id: pgtype.UUID{Bytes: key.ID(), Valid: true},
		operation: all[:len(operation)], key: all[len(operation) : len(all)-len(sum)], fingerprint: all[len(all)-len(sum):],
	}
}

// An answer is what the database says of a key. Times are in Unix microseconds.
type answer struct {
	verdict          string
	result           []byte
	created, expires int64
}

func interval(d time.Duration) pgtype.Interval {
	return pgtype.Interval{Microseconds: d.Microseconds(), Valid: true}
}

// claimedFor is the TTL of a claim. Work that takes less than the slack in it completes
// without moving expires_at, which spares both indexes a second entry.
func claimedFor(ttl time.Duration) pgtype.Interval {
	return pgtype.Interval{Microseconds: ttl.Microseconds() + min(time.Second, ttl/100).Microseconds(), Valid: true}
}

// claimArgs are those of InsertClaim and of Claim.
func (r *record) claimArgs(ttl time.Duration, idleMs int32) []any {
	return []any{r.scope, r.id, LockID(r.scope, r.id.Bytes), r.operation, r.key, r.fingerprint, claimedFor(ttl), idleMs}
}

// claim calls pgidem.claim. With a deadline, it waits no longer on the primary key.
func claim(args []any, deadline time.Time, a *answer) Statement {
	s := Statement{SQL: db.Claim, Args: args, Dest: []any{&a.verdict, &a.result, &a.created, &a.expires}}
	if !deadline.IsZero() {
		s.SQL, s.Args = db.ClaimWithin, append(args, interval(time.Until(deadline)))
	}
	return s
}

// A reading is what follows an InsertClaim that inserted nothing.
type reading struct {
	locked bool
	live   int
}

// statements try the lock and then read the live row, in a snapshot newer than the
// lock. Their settings, which rule out a cached scan, last only until the rollback.
func (r *reading) statements(args []any, a *answer) []Statement {
	scope, id, lock, fingerprint := args[0], args[1], args[2], args[5]
	return []Statement{
		{SQL: db.PrepareRead, Args: []any{lock}, Dest: []any{&r.locked}},
		{SQL: db.Read, Args: []any{scope, id, fingerprint}, Dest: []any{&a.result, &a.created, &a.expires}, Row: func() error {
			r.live++
			return nil
		}},
	}
}

// complete stores a result in the row that this transaction claimed.
//
// It is an upsert, because that finds the row with no plan that could be a scan and
// with no predicate lock. Citus allows only immutable calls in DO UPDATE, so the
// transaction's age, which tells its own claim, travels there in excluded.slack. No real
// key is empty: one that ends up so fails a cast, which stops a COMMIT pipelined behind.
func (r *record) complete(stored []byte, ttl time.Duration, created *int64) Statement {
	return Statement{SQL: db.Complete, Args: []any{r.scope, r.id, stored, interval(ttl)}, Dest: []any{created}}
}

// scan reads the rows of either driver.
func (s *Statement) scan(rows interface {
	Next() bool
	Scan(...any) error
	Err() error
},
) error {
	for rows.Next() {
		err := rows.Scan(s.Dest...)
		if err == nil && s.Row != nil {
			err = s.Row()
		}
		if err != nil {
			return err
		}
	}
	return rows.Err()
}
