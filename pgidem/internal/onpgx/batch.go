package onpgx

import (
	"cmp"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// batch is what a guard's SendBatch returns: first the results that have been read into
// memory, and then the rest of pgx's. It implements lend.Source.
type batch struct {
	live    pgx.BatchResults
	results lend.Results
	queued  []*pgx.QueuedQuery

	// These belong to whoever has the turn. taken counts the results that live has given, and
	// last is the latest of them if that is rows. held are those that fn has yet to ask for.
	taken    int
	last     *rows
	held     []*rows
	drained  bool
	drainErr error

	// These change only in fn's own calls. current are the rows that it was last given.
	asked   int
	current *rows
	closed  bool
	err     error
}

// withoutCallbacks returns a copy of b for pgx. Close runs the callbacks, with no turn, so
// that they can send statements of their own.
func withoutCallbacks(b *pgx.Batch) *pgx.Batch {
	plain := *b
	plain.QueuedQueries = make([]*pgx.QueuedQuery, len(b.QueuedQueries))
	for i, query := range b.QueuedQueries {
		plain.QueuedQueries[i] = &pgx.QueuedQuery{SQL: query.SQL, Arguments: query.Arguments}
	}
	return &plain
}

func (b *batch) State() (streaming, open bool) {
	return b.live != nil && !b.drained, b.live != nil && !b.closed
}

func (b *batch) Hold() error {
	switch {
	case b.last != nil && b.last.streaming:
		return b.last.Hold()
	case b.taken < len(b.queued):
		b.held = append(b.held, b.take())
		return b.last.Rows.Err()
	}
	return b.drain()
}

func (b *batch) take() *rows {
	b.taken, b.last = b.taken+1, &rows{results: &b.results}
	b.last.err = b.last.start(b.live.Query())
	return b.last
}

func (b *batch) drain() error {
	if !b.drained {
		b.drained, b.drainErr = true, b.live.Close()
	}
	return b.drainErr
}

// next makes a call on the next result, which it is given if that is in memory. After an error
// every result has that error, as with pgx's.
func (b *batch) next(call func(held *rows) error) error {
	if b.closed {
		return cmp.Or(b.err, errors.New("batch already closed"))
	}
	beyond := b.asked >= len(b.queued)
	err := b.results.Read(false, func() error {
		if b.current != nil {
			_ = b.current.finish() // whether that spoils the next is for pgx to say
		}
		if b.current = nil; b.err != nil {
			return b.err
		}
		if b.asked++; len(b.held) > 0 {
			b.current, b.held = b.held[0], b.held[1:]
		}
		return call(b.current)
	})
	if !beyond {
		b.err = err
	}
	return err
}

func (b *batch) Exec() (tag pgconn.CommandTag, err error) {
	err = b.next(func(held *rows) (err error) {
		if held != nil {
			err, tag = held.finish(), held.Rows.CommandTag()
			return err
		}
		b.taken++
		tag, err = b.live.Exec()
		return err
	})
	return tag, err
}

func (b *batch) Query() (pgx.Rows, error) {
	if err := b.next(func(held *rows) error {
		if held == nil {
			b.current = b.take()
		}
		return b.current.err
	}); err != nil {
		return failedRows(err)
	}
	return b.current, nil
}

func (b *batch) QueryRow() pgx.Row {
	rows, _ := b.Query() // Scan reports it
	return firstRow{rows}
}

func (*batch) Tx() pgx.Tx { return nil }

func (b *batch) Close() error {
	for !b.closed && b.err == nil && b.asked < len(b.queued) {
		if callback := b.queued[b.asked].Fn; callback == nil {
			_, _ = b.Exec() // b.err has it
		} else if err := callback(b); err != nil {
			b.err = err
		}
	}
	if !b.closed {
		err := b.results.Read(false, func() error {
			for _, rows := range append(b.held, b.current) {
				if rows != nil {
					_ = rows.finish() // drain has any error
				}
			}
			b.closed, b.held = true, nil
			return b.drain()
		})
		b.err = cmp.Or(b.err, err)
	}
	return b.err
}
