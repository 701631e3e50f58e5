package onsql

import (
	"bytes"
	"cmp"
	"database/sql/driver"
	"io"
	"reflect"

	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

// columns describe a result set. They have the optional methods of a driver.Rows.
type columns []column

type column struct {
	name, typeName           string
	scanType                 reflect.Type
	length, precision, scale int64
	hasLength, hasScale      bool
}

func (c columns) Columns() []string {
	names := make([]string, len(c))
	for i := range c {
		names[i] = c[i].name
	}
	return names
}

func (c columns) ColumnTypeScanType(i int) reflect.Type   { return c[i].scanType }
func (c columns) ColumnTypeDatabaseTypeName(i int) string { return c[i].typeName }
func (c columns) ColumnTypeLength(i int) (int64, bool)    { return c[i].length, c[i].hasLength }

func (c columns) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	return c[i].precision, c[i].scale, c[i].hasScale
}

func describe(live driver.Rows) columns {
	if callers, ok := live.(callersRows); ok {
		return callers.describe()
	}
	names := live.Columns()
	described := make(columns, len(names))
	for i := range described {
		c := &described[i]
		c.name, c.scanType = names[i], reflect.TypeFor[any]()
		if live, ok := live.(driver.RowsColumnTypeScanType); ok {
			c.scanType = live.ColumnTypeScanType(i)
		}
		if live, ok := live.(driver.RowsColumnTypeDatabaseTypeName); ok {
			c.typeName = live.ColumnTypeDatabaseTypeName(i)
		}
		if live, ok := live.(driver.RowsColumnTypeLength); ok {
			c.length, c.hasLength = live.ColumnTypeLength(i)
		}
		if live, ok := live.(driver.RowsColumnTypePrecisionScale); ok {
			c.precision, c.scale, c.hasScale = live.ColumnTypePrecisionScale(i)
		}
	}
	return described
}

// A piece is a row or, if it has none, the start of a result set.
type piece struct {
	row     []driver.Value
	columns columns
}

// A source is a serial.Source of a driver's rows.
type source struct {
	live    driver.Rows
	started bool
	width   int
	err     error
}

func (s *source) Next() (_ piece, size int, ok bool) {
	if !s.started {
		described := describe(s.live)
		s.started, s.width = true, len(described)
		return piece{columns: described}, 1, true
	}
	row := make([]driver.Value, s.width)
	s.err = s.live.Next(row)
	if s.err == nil {
		return piece{row: row}, own(row), true
	}
	if sets, ok := s.live.(driver.RowsNextResultSet); ok && s.err == io.EOF && sets.HasNextResultSet() { //nolint:errorlint // a lost connection may wrap it
		if s.err = sets.NextResultSet(); s.err == nil {
			s.started = false
			return s.Next()
		}
	}
	return piece{}, 0, false
}

// own copies what row shares with the driver's buffer, and returns its size.
func own(row []driver.Value) (size int) {
	const perRow, perValue = 64, 32
	for i, value := range row {
		switch value := value.(type) {
		case string:
			size += len(value)
		case []byte:
			row[i], size = bytes.Clone(value), size+len(value)
		}
	}
	return size + perRow + perValue*len(row)
}

func (s *source) Close() error {
	if err := s.live.Close(); s.err == nil || s.err == io.EOF { //nolint:errorlint // as above
		return err
	}
	return s.err
}

// rows are those of the stand-in's driver, in a transaction.
type rows struct {
	columns
	answers *serial.Rows[piece]
	current []driver.Value
	// nextSet has been read, if hasNextSet is true.
	nextSet    columns
	hasNextSet bool
}

// NextRow moves to the next row of this result set.
func (r *rows) NextRow() error {
	if r.hasNextSet {
		return io.EOF
	}
	next, ok := r.answers.Next()
	r.current, r.nextSet, r.hasNextSet = next.row, next.columns, ok && next.row == nil
	switch {
	case !ok:
		return cmp.Or(r.Close(), io.EOF)
	case r.hasNextSet:
		return io.EOF
	}
	return nil
}

func (r *rows) Next(values []driver.Value) error {
	err := r.NextRow()
	copy(values, r.current)
	return err
}

func (r *rows) HasNextResultSet() bool { return r.hasNextSet }

func (r *rows) NextResultSet() (err error) {
	for err == nil {
		err = r.NextRow()
	}
	if !r.hasNextSet {
		return err
	}
	r.columns, r.hasNextSet = r.nextSet, false
	return nil
}

func (r *rows) Close() error { return forSQL(r.answers.Close()) }
