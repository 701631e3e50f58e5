package onsql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"io"
	"reflect"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// rows are those of the driver in driver.go: first what has been read into memory, and then
// the rest of the real ones. They implement lend.Source.
type rows struct {
	live *sql.Rows
	// results is nil outside an attempt.
	results *lend.Results
	libPQ   bool
	// cancel, if set, releases the context that a textTx has derived for live.
	cancel context.CancelFunc

	// These belong to whoever has the turn. open is true until Close, and streaming until
	// live is closed, with err. width is its number of columns.
	open, streaming bool
	width           int
	held            []piece
	err             error

	// These change only in database/sql's own calls.
	columns []*sql.ColumnType
	current []any
	atSet   bool
}

// A piece is a row, or the start of another result set.
type piece struct {
	values  []any
	columns []*sql.ColumnType
	isSet   bool
}

func (p piece) size() int {
	const header = 64
	size := header + 32*len(p.values)
	for _, value := range p.values {
		switch value := value.(type) {
		case string:
			size += len(value)
		case []byte:
			size += len(value)
		}
	}
	return size
}

// start has r read what a real query has returned.
func (r *rows) start(live *sql.Rows, err error) error {
	if err == nil {
		r.columns, _ = live.ColumnTypes() // Next reports what went wrong
		r.live, r.open, r.streaming, r.width = live, true, true, len(r.columns)
	}
	return err
}

func (r *rows) State() (streaming, open bool) { return r.streaming, r.open }

func (r *rows) Hold() error {
	var p piece
	switch {
	case r.live.Next():
		p.values = make([]any, r.width)
		dest := make([]any, r.width)
		for i := range dest {
			dest[i] = &p.values[i]
		}
		if err := r.live.Scan(dest...); err != nil {
			return r.stop(err)
		}
	case r.live.NextResultSet():
		p.columns, _ = r.live.ColumnTypes() // Next reports what went wrong
		p.isSet, r.width = true, len(p.columns)
	default:
		return r.stop(r.live.Err())
	}
	if r.held = append(r.held, p); r.results != nil {
		r.results.Held += p.size()
	}
	return nil
}

func (r *rows) stop(cause error) error {
	if r.streaming {
		if r.streaming, r.err = false, cmp.Or(cause, r.live.Close()); r.cancel != nil {
			r.cancel() // which asks its parent, and a framework may reuse that after the handler
		}
	}
	return r.err
}

func (r *rows) read(callsBack bool, call func() error) error {
	if r.results == nil {
		return call()
	}
	return forSQL(r.results.Read(callsBack, call))
}

// peek reports whether there is another piece.
func (r *rows) peek() bool {
	if len(r.held) == 0 && r.streaming {
		_ = r.Hold() // r.err has it
	}
	return len(r.held) > 0
}

func (r *rows) pop() (p piece) {
	if p, r.held[0], r.held = r.held[0], p, r.held[1:]; r.results != nil {
		r.results.Held -= p.size()
	}
	return p
}

// advance moves to the next row of this result set.
func (r *rows) advance() error {
	more := false
	err := r.read(false, func() error {
		if !r.peek() {
			return r.err
		}
		if r.atSet = r.held[0].isSet; !r.atSet {
			more, r.current = true, r.pop().values
		}
		return nil
	})
	if err == nil && !more {
		return io.EOF
	}
	return err
}

func (r *rows) Next(values []driver.Value) error {
	err := r.advance()
	for i := 0; i < len(values) && err == nil; i++ {
		values[i] = r.current[i]
	}
	return err
}

func (r *rows) HasNextResultSet() bool { return r.atSet }

func (r *rows) NextResultSet() error {
	more := false
	err := r.read(false, func() error {
		for r.atSet = false; r.peek(); {
			if p := r.pop(); p.isSet {
				more, r.columns = true, p.columns
				return nil
			}
		}
		return r.err
	})
	if err == nil && !more {
		return io.EOF
	}
	return err
}

func (r *rows) Close() error {
	return r.read(false, func() error {
		for r.open = false; len(r.held) > 0; {
			r.pop()
		}
		return r.stop(nil)
	})
}

func (r *rows) Columns() []string {
	names := make([]string, len(r.columns))
	for i, column := range r.columns {
		names[i] = column.Name()
	}
	return names
}

func (r *rows) ColumnTypeScanType(i int) reflect.Type   { return r.columns[i].ScanType() }
func (r *rows) ColumnTypeDatabaseTypeName(i int) string { return r.columns[i].DatabaseTypeName() }
func (r *rows) ColumnTypeLength(i int) (int64, bool)    { return r.columns[i].Length() }
func (r *rows) ColumnTypeNullable(i int) (bool, bool)   { return r.columns[i].Nullable() }

func (r *rows) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	return r.columns[i].DecimalSize()
}
