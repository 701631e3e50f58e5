package onpgx

import (
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// These are the results that a guard returns. They hold the connection for as long as
// pgx's do, and note their errors.

type guardedRows struct {
	pgx.Rows
	results *lend.Results
}

func guardRows(rows pgx.Rows, results *lend.Results, err error) (pgx.Rows, error) {
	if rows == nil {
		return failed(err).Query()
	}
	return &guardedRows{rows, results}, err
}

func (r *guardedRows) Next() (more bool) {
	_ = r.results.Read(false, func() (bool, error) { // Err reports it
		if more = r.Rows.Next(); more {
			return false, nil
		}
		return true, r.Rows.Err()
	})
	return more
}

func (r *guardedRows) Close() {
	_ = r.results.Read(false, func() (bool, error) { // Err reports it
		r.Rows.Close()
		return true, r.Rows.Err()
	})
}

func (r *guardedRows) Scan(dest ...any) error {
	return r.results.Read(true, func() (bool, error) {
		err := r.Rows.Scan(dest...)
		return r.Rows.Err() != nil, err
	})
}

func (r *guardedRows) Values() (values []any, err error) {
	err = r.results.Read(false, func() (_ bool, err error) {
		values, err = r.Rows.Values()
		return r.Rows.Err() != nil, err
	})
	return values, err
}

func (r *guardedRows) Err() error {
	if r.results.Cut != nil {
		return r.results.Cut
	}
	return r.Rows.Err()
}

type guardedRow struct {
	inner   pgx.Row
	results *lend.Results
}

func guardRow(row pgx.Row, results *lend.Results, err error) pgx.Row {
	if err != nil {
		return failed(err).QueryRow()
	}
	return &guardedRow{row, results}
}

func (r *guardedRow) Scan(dest ...any) error {
	return r.results.Read(false, func() (bool, error) { return true, r.inner.Scan(dest...) })
}

type guardedBatch struct {
	pgx.BatchResults
	results *lend.Results
}

func (b *guardedBatch) Exec() (tag pgconn.CommandTag, err error) {
	err = b.results.Read(false, func() (_ bool, err error) {
		tag, err = b.BatchResults.Exec()
		return false, err
	})
	return tag, err
}

func (b *guardedBatch) Query() (rows pgx.Rows, err error) {
	err = b.results.Read(false, func() (_ bool, err error) {
		rows, err = b.BatchResults.Query()
		return false, err
	})
	return guardRows(rows, b.results.Part(), err)
}

func (b *guardedBatch) QueryRow() (row pgx.Row) {
	err := b.results.Read(false, func() (bool, error) {
		row = b.BatchResults.QueryRow()
		return false, nil
	})
	return guardRow(row, b.results.Part(), err)
}

func (b *guardedBatch) Close() error {
	return b.results.Read(true, func() (bool, error) { return true, b.BatchResults.Close() })
}
