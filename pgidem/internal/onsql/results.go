package onsql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// These are the statements and rows of the driver in driver.go.

type stmt struct {
	conn    *conn
	query   string
	copying *sql.Stmt
}

var errNoContext = errors.New("pgidem: database/sql called the driver without a context")

func (*stmt) NumInput() int                              { return -1 }
func (*stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (*stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }

func (s *stmt) Close() error {
	if s.copying == nil {
		return nil
	}
	return s.copying.Close()
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (result driver.Result, err error) {
	if s.copying == nil {
		return s.conn.ExecContext(ctx, s.query, args)
	}
	result, _, err = route(ctx, s.conn, s.query, false, func(querier) (sql.Result, error) { return s.copying.ExecContext(ctx, arguments(args)...) })
	return result, err
}

type standInRows struct {
	inner *sql.Rows
	// results is nil outside an attempt.
	results *lend.Results
	columns []*sql.ColumnType
	dest    []any
	// advanced is true if inner is at its next result set already.
	advanced bool
}

func wrapRows(inner *sql.Rows, err error) (*standInRows, error) {
	rows := &standInRows{inner: inner}
	if err == nil {
		rows.describe()
	}
	return rows, err
}

// describe takes the columns while inner is sure to be open.
func (r *standInRows) describe() {
	r.columns, _ = r.inner.ColumnTypes() // Next reports what went wrong
	r.dest = make([]any, len(r.columns))
}

func (r *standInRows) use(call func() (last bool, err error)) error {
	if r.results != nil {
		return forSQL(r.results.Read(false, call))
	}
	_, err := call()
	return err
}

func (r *standInRows) Columns() []string {
	names := make([]string, len(r.columns))
	for i, column := range r.columns {
		names[i] = column.Name()
	}
	return names
}

func (r *standInRows) Next(values []driver.Value) error {
	more := false
	err := r.use(func() (bool, error) {
		if more = !r.advanced && r.inner.Next(); !more {
			r.advanced = r.advanced || r.inner.NextResultSet()
			return false, r.inner.Err()
		}
		for i := range values {
			r.dest[i] = (*any)(&values[i])
		}
		return false, r.inner.Scan(r.dest...)
	})
	if err == nil && !more {
		return io.EOF
	}
	return err
}

func (r *standInRows) HasNextResultSet() bool { return r.advanced }

func (r *standInRows) NextResultSet() error {
	more := false
	err := r.use(func() (bool, error) {
		if more, r.advanced = r.advanced || r.inner.NextResultSet(), false; more {
			r.describe()
		}
		return false, r.inner.Err()
	})
	if err == nil && !more {
		return io.EOF
	}
	return err
}

func (r *standInRows) Close() error {
	return r.use(func() (bool, error) { return true, r.inner.Close() })
}

func (r *standInRows) ColumnTypeScanType(i int) reflect.Type { return r.columns[i].ScanType() }
func (r *standInRows) ColumnTypeDatabaseTypeName(i int) string {
	return r.columns[i].DatabaseTypeName()
}
func (r *standInRows) ColumnTypeLength(i int) (int64, bool)  { return r.columns[i].Length() }
func (r *standInRows) ColumnTypeNullable(i int) (bool, bool) { return r.columns[i].Nullable() }

func (r *standInRows) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	return r.columns[i].DecimalSize()
}
