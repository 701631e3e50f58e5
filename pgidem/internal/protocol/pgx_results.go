package protocol

import (
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// These are the results that a guard returns. They hold the connection for as long as
// pgx's do, and note their errors.

type guardedRows struct {
	pgx.Rows
	hold
}

func (r *guardedRows) Next() (more bool) {
	_ = r.use(false, func() (bool, error) { // Err reports it
		if more = r.Rows.Next(); more {
			return false, nil
		}
		return true, r.Rows.Err()
	})
	return more
}

func (r *guardedRows) Close() {
	_ = r.use(false, func() (bool, error) { // Err reports it
		r.Rows.Close()
		return true, r.Rows.Err()
	})
}

func (r *guardedRows) Scan(dest ...any) error {
	return r.use(true, func() (bool, error) {
		err := r.Rows.Scan(dest...)
		return r.Rows.Err() != nil, err
	})
}

func (r *guardedRows) Values() (values []any, err error) {
	err = r.use(false, func() (_ bool, err error) {
		values, err = r.Rows.Values()
		return r.Rows.Err() != nil, err
	})
	return values, err
}

func (r *guardedRows) Err() error {
	if r.cut {
		return errResultsOver
	}
	return r.Rows.Err()
}

type guardedRow struct {
	inner pgx.Row
	hold
}

func (r *guardedRow) Scan(dest ...any) error {
	return r.use(false, func() (bool, error) { return true, r.inner.Scan(dest...) })
}

type guardedBatch struct {
	pgx.BatchResults
	hold
}

func (b *guardedBatch) Exec() (tag pgconn.CommandTag, err error) {
	err = b.use(false, func() (_ bool, err error) {
		tag, err = b.BatchResults.Exec()
		return false, err
	})
	return tag, err
}

func (b *guardedBatch) Query() (pgx.Rows, error) {
	rows := &guardedRows{hold: hold{attempt: b.attempt}}
	err := b.use(false, func() (_ bool, err error) {
		rows.Rows, err = b.BatchResults.Query()
		return false, err
	})
	if rows.Rows == nil {
		return failed(err).Query()
	}
	return rows, err
}

func (b *guardedBatch) QueryRow() pgx.Row {
	row := &guardedRow{hold: hold{attempt: b.attempt}}
	if err := b.use(false, func() (bool, error) {
		row.inner = b.BatchResults.QueryRow()
		return false, nil
	}); err != nil {
		return failed(err).QueryRow()
	}
	return row
}

func (b *guardedBatch) Close() error {
	return b.use(true, func() (bool, error) { return true, b.BatchResults.Close() })
}
