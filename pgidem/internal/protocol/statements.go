package protocol

import (
	"crypto/sha256"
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

// params are the arguments of one key's statements. Drivers get pointers to them, and
// slices of these arrays, so that none is allocated by itself.
type params struct {
	scope, operation, key pgtype.Text
	lock, idleMs          pgtype.Int8
	claimedFor, ttl       pgtype.Interval

	claimArgs    [8]any
	completeArgs [5]any
	dest         [5]any
	statements   [2]Statement
}

// bind fills in c.args, and the destinations of an answer.
func (c *single[T]) bind() {
	text := func(s string) pgtype.Text { return pgtype.Text{String: s, Valid: true} }
	number := func(n int64) pgtype.Int8 { return pgtype.Int8{Int64: n, Valid: true} }
	p := &c.args
	p.scope, p.operation, p.key = text(c.scope), text(c.operation), text(c.key)
	p.lock, p.idleMs = number(LockID(c.scope, c.id.Bytes)), number(int64(c.idleMs()))
	p.claimedFor, p.ttl = claimedFor(c.TTL), interval(c.TTL)
	p.claimArgs = [...]any{&p.scope, &c.id, &p.lock, &p.operation, &p.key, c.fingerprint, &p.claimedFor, &p.idleMs}
	p.dest = [...]any{&c.verdict, &c.result, &c.created, &c.expires, &c.place}
}

// claimStatement calls pgidem.claim. With a deadline, it waits no longer on the primary key.
func (c *single[T]) claimStatement(deadline time.Time) Statement {
	s := Statement{SQL: db.Claim, Args: c.args.claimArgs[:], Dest: c.args.dest[:4]}
	if !deadline.IsZero() || !c.isASCII() {
		s.SQL = db.ClaimWithin
		s.Args = append(s.Args, until(deadline)) // in a copy
		s.Args[3], s.Args[4] = []byte(c.operation), []byte(c.key)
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
func (c *single[T]) complete(stored []byte) []Statement {
	p := &c.args
	p.completeArgs = [...]any{&p.scope, &c.id, stored, &p.ttl, &c.place}
	p.statements[0] = Statement{SQL: db.Complete, Args: p.completeArgs[:4], Dest: p.dest[2:3]}
	if c.place.Valid && c.place.BlockNumber >= tooLargeToScan {
		p.statements[0].SQL, p.statements[0].Args = db.CompleteAt, p.completeArgs[:]
	}
	return p.statements[:1]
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
