package protocol

import (
	"crypto/sha256"
	"slices"
	"strings"
	"time"
	"unicode"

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
	scope, operation, key string
	id                    pgtype.UUID
	fingerprint           []byte
}

func newRecord(key Key, fingerprint []byte) record {
	sum := sha256.Sum256(fingerprint)
	return record{key.Scope, readable(key.Operation), readable(key.Value), pgtype.UUID{Bytes: key.ID(), Valid: true}, sum[:]}
}

// isASCII reports whether the readable columns are text in every encoding.
func (r *record) isASCII() bool {
	beyond := func(c rune) bool { return c > unicode.MaxASCII }
	return !strings.ContainsFunc(r.operation, beyond) && !strings.ContainsFunc(r.key, beyond)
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
func (r *record) claim(args []any, deadline time.Time, a *answer) Statement {
	s := Statement{SQL: db.Claim, Args: args, Dest: []any{&a.verdict, &a.result, &a.created, &a.expires}}
	if !deadline.IsZero() || !r.isASCII() {
		s.SQL, s.Args = db.ClaimWithin, append(slices.Clip(args), until(deadline))
		s.Args[3], s.Args[4] = []byte(r.operation), []byte(r.key)
	}
	return s
}

// until is the time left, or NULL if there is no deadline.
func until(deadline time.Time) pgtype.Interval {
	if deadline.IsZero() {
		return pgtype.Interval{}
	}
	return interval(time.Until(deadline))
}

// complete stores a result in the row that this transaction claimed.
func (r *record) complete(plain bool, stored []byte, ttl time.Duration, created *int64) Statement {
	s := Statement{SQL: db.Complete, Args: []any{r.scope, r.id, stored, interval(ttl)}, Dest: []any{created}}
	if plain {
		s.SQL = db.UpsertResult
	}
	return s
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
