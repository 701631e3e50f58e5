package db

import (
	"cmp"
	"database/sql"
	"database/sql/driver"
	"io"
)

// Rows are the answer of any database/sql driver to one of these queries.
type Rows struct {
	live driver.Rows
	row  []driver.Value
	err  error
}

// NewRows reads live, which has that many columns.
func NewRows(live driver.Rows, columns int) *Rows {
	return &Rows{live: live, row: make([]driver.Value, columns)}
}

// Next reads a row.
func (r *Rows) Next() bool {
	r.err = r.live.Next(r.row)
	return r.err == nil
}

// Err says why Next was false, unless that was the end.
func (r *Rows) Err() error {
	if r.err == io.EOF { //nolint:errorlint // a lost connection may wrap it
		return nil
	}
	return r.err
}

// Scan takes a *string, a *bool, a *[]byte or an *int64 for each column.
func (r *Rows) Scan(dest ...any) (err error) {
	for i, value := range r.row {
		switch to := dest[i].(type) {
		case *string:
			err = cmp.Or(err, assign(to, value))
		case *bool:
			err = cmp.Or(err, assign(to, value))
		case *[]byte:
			err = cmp.Or(err, assign(to, value))
		default:
			err = cmp.Or(err, assign(to.(*int64), value))
		}
	}
	return err
}

func assign[T any](to *T, value driver.Value) error {
	var converted sql.Null[T]
	err := converted.Scan(value)
	*to = converted.V
	return err
}
