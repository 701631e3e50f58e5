package onpgx

import (
	"cmp"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// rows are what a guard's Query returns: first the rows that have been read into memory, and
// then the rest of pgx's. They implement lend.Source.
type rows struct {
	pgx.Rows
	results *lend.Results
	fields  []pgconn.FieldDescription

	// These belong to whoever has the turn. open is true until fn closes the rows, streaming
	// until pgx's are closed, and onRow while those are at fn's current row. Otherwise that
	// row is in current.
	open, streaming, onRow bool
	current                [][]byte
	held                   [][][]byte

	// These change only in fn's own calls.
	closed bool
	err    error
	tag    pgconn.CommandTag
}

// start has r read what a query of pgx's has returned.
func (r *rows) start(live pgx.Rows, err error) error {
	if r.Rows = live; err == nil {
		// pgx reuses these for the next query.
		r.open, r.streaming, r.fields = true, true, slices.Clone(live.FieldDescriptions())
	}
	return err
}

// failedRows answer err to everything.
func failedRows(err error) (pgx.Rows, error) {
	return pgx.FailedBatchResults(&pgx.Batch{}, err).Query()
}

func (r *rows) State() (streaming, open bool) { return r.streaming, r.open }

func (r *rows) Hold() error {
	r.copyCurrent()
	if r.streaming = r.Rows.Next(); !r.streaming {
		return r.Rows.Err()
	}
	row := copyRow(r.Rows.RawValues())
	r.held, r.results.Held = append(r.held, row), r.results.Held+sizeOf(row)
	return nil
}

// copyCurrent moves fn's current row out of pgx's buffer, which another goroutine may need next.
func (r *rows) copyCurrent() {
	if r.onRow {
		r.current, r.onRow = copyRow(r.Rows.RawValues()), false
	}
}

func copyRow(values [][]byte) [][]byte {
	row := make([][]byte, len(values))
	for i, value := range values {
		row[i] = slices.Clone(value)
	}
	return row
}

func sizeOf(row [][]byte) int {
	const header = 24
	size := header
	for _, value := range row {
		size += header + cap(value)
	}
	return size
}

// read makes a call with the turn, which even rows in memory need: they share the connection's
// type map. Any error closes the rows, as it does pgx's.
func (r *rows) read(callsBack bool, call func() error) error {
	if r.closed {
		return cmp.Or(r.err, errors.New("rows is closed"))
	}
	if err := r.results.Read(callsBack, func() error {
		if r.err = call(); r.err != nil {
			return r.finish()
		}
		return nil
	}); err != nil {
		r.closed, r.err = true, err
	}
	return r.err
}

func (r *rows) finish() error {
	r.Rows.Close()
	for _, row := range r.held {
		r.results.Held -= sizeOf(row)
	}
	r.open, r.streaming, r.onRow, r.current, r.held = false, false, false, nil, nil
	r.closed, r.err, r.tag = true, cmp.Or(r.err, r.Rows.Err()), r.Rows.CommandTag()
	return r.err
}

func (r *rows) Err() error                                   { return r.err }
func (r *rows) CommandTag() pgconn.CommandTag                { return r.tag }
func (r *rows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }

func (r *rows) Close() {
	if !r.closed {
		_ = r.read(false, r.finish) // Err reports it
	}
}

func (r *rows) Next() bool {
	return !r.closed && r.read(false, func() error {
		if len(r.held) > 0 {
			r.current, r.held[0], r.held = r.held[0], nil, r.held[1:]
			r.results.Held -= sizeOf(r.current)
		} else if r.onRow = r.streaming && r.Rows.Next(); !r.onRow {
			return r.finish()
		}
		return nil
	}) == nil && !r.closed
}

func (r *rows) Scan(dest ...any) error {
	if len(dest) == 1 && !r.closed {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			err := scanner.ScanRow(r)
			if err != nil {
				_ = r.read(false, func() error { return err })
			}
			return err
		}
	}
	return r.read(true, func() error {
		if slices.ContainsFunc(dest, func(d any) bool { _, borrows := d.(*pgtype.DriverBytes); return borrows }) {
			r.copyCurrent()
		}
		if r.onRow {
			return r.Rows.Scan(dest...)
		}
		return pgx.ScanRow(r.TypeMap(), r.fields, r.current, dest...)
	})
}

func (r *rows) RawValues() (values [][]byte) {
	_ = r.read(false, func() error { // Err reports it
		r.copyCurrent()
		values = r.current
		return nil
	})
	return values
}

func (r *rows) Values() (values []any, err error) {
	err = r.read(false, func() (err error) {
		if r.onRow {
			values, err = r.Rows.Values()
			return err
		}
		values = make([]any, len(r.current))
		for i := 0; i < len(values) && err == nil; i++ {
			values[i], err = decode(r.TypeMap(), r.fields[i], r.current[i])
		}
		return err
	})
	return values, err
}

func decode(types *pgtype.Map, field pgconn.FieldDescription, value []byte) (any, error) {
	switch known, ok := types.TypeForOID(field.DataTypeOID); {
	case value == nil:
		return nil, nil
	case ok:
		return known.Codec.DecodeValue(types, field.DataTypeOID, field.Format, value)
	case field.Format == pgx.TextFormatCode:
		return string(value), nil
	}
	return value, nil
}

// firstRow is the pgx.Row of rows, which may be those of a query that failed.
type firstRow struct{ rows pgx.Rows }

func (r firstRow) Scan(dest ...any) error {
	defer r.rows.Close() // after a panic too
	if !r.rows.Next() {
		return cmp.Or(r.rows.Err(), pgx.ErrNoRows)
	}
	err := r.rows.Scan(dest...)
	r.rows.Close()
	return cmp.Or(err, r.rows.Err())
}
