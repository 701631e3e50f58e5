package protocol

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"
)

// These are the statements and rows of the driver in sql_driver.go.

type sqlStmt struct {
	conn    *sqlConn
	query   string
	copying *sql.Stmt
}

var errNoContext = errors.New("pgidem: database/sql called the driver without a context")

func (*sqlStmt) NumInput() int                              { return -1 }
func (*sqlStmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (*sqlStmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }

func (s *sqlStmt) Close() error {
	if s.copying == nil {
		return nil
	}
	return s.copying.Close()
}

func (s *sqlStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

func (s *sqlStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (result driver.Result, err error) {
	if s.copying == nil {
		return s.conn.ExecContext(ctx, s.query, args)
	}
	_, err = s.conn.route(ctx, s.query, false, func(sqlQuerier) (err error) {
		result, err = s.copying.ExecContext(ctx, arguments(args)...)
		return err
	})
	return result, err
}

type sqlRows struct {
	inner *sql.Rows
	// hold is nil outside an attempt.
	hold    *hold
	columns []*sql.ColumnType
	dest    []any
	// advanced is true if inner is at its next result set already.
	advanced bool
}

// describe takes the columns while inner is sure to be open.
func (r *sqlRows) describe() {
	r.columns, _ = r.inner.ColumnTypes() // Next reports what went wrong
	r.dest = make([]any, len(r.columns))
}

func (r *sqlRows) use(call func() (last bool, err error)) error {
	if r.hold != nil {
		return forSQL(r.hold.use(false, call))
	}
	_, err := call()
	return err
}

func (r *sqlRows) Columns() []string {
	names := make([]string, len(r.columns))
	for i, column := range r.columns {
		names[i] = column.Name()
	}
	return names
}

func (r *sqlRows) Next(values []driver.Value) error {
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

func (r *sqlRows) HasNextResultSet() bool { return r.advanced }

func (r *sqlRows) NextResultSet() error {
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

func (r *sqlRows) Close() error {
	return r.use(func() (bool, error) { return true, r.inner.Close() })
}

func (r *sqlRows) ColumnTypeScanType(i int) reflect.Type   { return r.columns[i].ScanType() }
func (r *sqlRows) ColumnTypeDatabaseTypeName(i int) string { return r.columns[i].DatabaseTypeName() }
func (r *sqlRows) ColumnTypeLength(i int) (int64, bool)    { return r.columns[i].Length() }
func (r *sqlRows) ColumnTypeNullable(i int) (bool, bool)   { return r.columns[i].Nullable() }

func (r *sqlRows) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	return r.columns[i].DecimalSize()
}
