package protocol

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// A Statement is a query, its arguments, and where its one row goes, if anywhere.
type Statement struct {
	SQL  string
	Args []any
	Dest []any
}

// call is the state of one Execute.
type call[T any] struct {
	Settings
	session Session
	results Replies[T]
	params  db.ClaimParams
	// outcome is what to report if the call ends now, by a panic too.
	outcome string
}

// prepare checks the input and derives the claim's parameters. It sends no SQL.
func (c *call[T]) prepare(key Key, fingerprint []byte, work func(*Attempt) (T, error)) error {
	if work == nil {
		return errors.New("pgidem: fn is nil")
	}
	if err := c.chooseCodec(); err != nil {
		return err
	}
	if c.session.OwnsTx() {
		c.params.IdleMs = int32((c.IdleTimeout + time.Millisecond - 1).Milliseconds()) // never down to zero
	} else if c.RunOnly != "" {
		return fmt.Errorf("pgidem: %s is for Run; Do leaves the caller's transaction as it is", c.RunOnly)
	}
	if c.Keyless {
		return nil
	}
	if err := key.Check(); err != nil {
		return err
	}

	id := key.ID()
	c.params.Scope = key.Scope
	c.params.ID = pgtype.UUID{Bytes: id, Valid: true}
	c.params.Lock = LockID(key.Scope, id)
	c.params.Operation = readable(key.Operation)
	c.params.Key = readable(key.Value)
	c.TTL = max(c.TTL.Truncate(time.Microsecond), time.Microsecond) // as Postgres counts
	c.params.Ttl = pgtype.Interval{Microseconds: c.TTL.Microseconds(), Valid: true}
	c.params.Fingerprint = []byte{}
	if !c.LockOnly {
		sum := sha256.Sum256(fingerprint)
		c.params.Fingerprint = sum[:]
	}
	return nil
}

func (c *call[T]) claimStatements(row *db.ClaimRow) []Statement {
	p := &c.params
	if c.Keyless {
		if p.IdleMs == 0 {
			return nil
		}
		return []Statement{{SQL: db.LimitIdle, Args: []any{p.IdleMs}}}
	}
	statements := []Statement{{
		SQL:  db.Claim,
		Args: []any{p.Scope, p.ID, p.Lock, p.Operation, p.Key, p.Fingerprint, p.Ttl, p.IdleMs},
		Dest: []any{&row.Outcome, &row.Result, &row.CreatedAt, &row.ExpiresAt},
	}}
	if c.MayRewind {
		statements = append(statements, Statement{SQL: db.MarkWork})
	}
	return statements
}

func (c *call[T]) completeStatements(stored []byte, createdAt *time.Time) []Statement {
	if c.Keyless {
		return nil
	}
	return []Statement{{
		SQL:  db.Complete,
		Args: []any{c.params.Scope, c.params.ID, stored, c.params.Ttl},
		Dest: []any{createdAt},
	}}
}
