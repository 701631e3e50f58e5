package onsql

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"regexp"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// isCopy matches what lib/pq takes for a COPY. Were it to miss one, that would fail aloud.
var isCopy = regexp.MustCompile(`(?is)^(\s|--[^\n]*\n|/\*.*?\*/)*copy\b`)

// hasNoOptions matches a COPY that means the same in two parts. One with a header does not.
var hasNoOptions = regexp.MustCompile(`(?i)\bstdin[\s;]*$`)

// A copyIn is lib/pq's COPY: a statement that takes a row with each Exec, and ends with an Exec
// that has none. It keeps the connection meanwhile. Inside an attempt it makes way for another
// statement by ending, and goes on in a new COPY. It implements lend.Source.
type copyIn struct {
	query string
	// loan is nil outside an attempt, where live is all there is.
	loan    *lend.Loan
	handle  lend.Handle
	results *lend.Results

	// These belong to whoever has the turn. copied and err are from the parts that have ended.
	live   *sql.Stmt
	copied int64
	err    error
}

func (c *copyIn) State() (streaming, open bool) { return c.live != nil, c.live != nil }

func (c *copyIn) Hold() error {
	_, c.err = c.send(context.Background(), nil)
	return c.err
}

func (c *copyIn) send(ctx context.Context, row []any) (result, error) {
	r, err := readResult(c.live.ExecContext(ctx, row...))
	if err != nil || len(row) == 0 {
		err, c.live = cmp.Or(err, c.live.Close()), nil
		c.copied += r.rows
		r.rows = c.copied
	}
	return r, err
}

func (c *copyIn) exec(ctx context.Context, row []any) (r result, err error) {
	if c.loan == nil {
		return readResult(c.live.ExecContext(ctx, row...))
	}
	if len(row) == 0 { // so that the statement can be run again
		defer func() { c.results, c.copied = nil, 0 }()
	}
	sent := false
	if c.results != nil {
		err = c.results.Read(false, func() (err error) {
			if sent = c.live != nil; !sent {
				return c.err
			}
			r, c.err = c.send(ctx, row)
			return c.err
		})
	}
	switch {
	case sent || err != nil:
		return r, err
	case c.results != nil && len(row) == 0:
		return result{rows: c.copied}, nil
	case c.results != nil && !hasNoOptions.MatchString(c.query):
		return r, c.loan.Fail(lend.ErrNoTurn)
	}
	results := &lend.Results{}
	err = results.Open(ctx, c.handle, c.query, c, func() error {
		c.results = results
		if c.live, c.err = c.loan.Conn.(*lent).tx.PrepareContext(ctx, c.query); c.err == nil {
			r, c.err = c.send(ctx, row)
		}
		return c.err
	})
	return r, err
}

func (c *copyIn) close() (err error) {
	if c.results != nil {
		if err = c.results.Read(false, func() error {
			if c.live == nil {
				return nil
			}
			return c.Hold()
		}); !errors.Is(err, lend.ErrResultsOver) {
			return err
		}
	}
	// If fn has left it open, the session needs its connection back in order to roll back.
	if c.live == nil {
		return nil
	}
	return c.live.Close()
}
