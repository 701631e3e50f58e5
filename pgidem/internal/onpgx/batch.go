package onpgx

import (
	"cmp"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

// batch is what a guard's SendBatch returns. After an error every result has that error, as with pgx's.
type batch struct {
	attempt *attempt.Attempt
	answers *serial.Rows[piece]
	// queued are the statements whose answers fn has yet to ask for, and current the rows that it was given last.
	queued  []*pgx.QueuedQuery
	current *rows
	closed  bool
	err     error
}

// closeCurrent returns the first error so far.
func (b *batch) closeCurrent() error {
	if b.current != nil {
		b.current.Close()
		b.err = cmp.Or(b.err, b.current.err)
	}
	return b.err
}

func (b *batch) Query() (pgx.Rows, error) {
	switch {
	case b.closeCurrent() != nil:
		return failedRows(b.err)
	case b.closed:
		return failedRows(errors.New("batch already closed"))
	case len(b.queued) == 0:
		return failedRows(errors.New("no more results in batch"))
	}
	b.queued, b.current = b.queued[1:], newRows(b.attempt, b.answers, false)
	return b.current, b.current.err
}

func (b *batch) Exec() (pgconn.CommandTag, error) {
	rows, _ := b.Query() // they have the error too
	rows.Close()
	return rows.CommandTag(), rows.Err()
}

func (b *batch) QueryRow() pgx.Row {
	rows, _ := b.Query() // Scan reports it
	return firstRow{rows}
}

func (*batch) Tx() pgx.Tx { return nil }

func (b *batch) Close() error {
	for !b.closed && b.closeCurrent() == nil && len(b.queued) > 0 {
		if callback := b.queued[0].Fn; callback == nil {
			_, _ = b.Exec() // closeCurrent finds the error
		} else if err := callback(b); err != nil {
			b.err = err
		}
	}
	b.closed, b.err = true, cmp.Or(b.err, b.answers.Close())
	return b.err
}
