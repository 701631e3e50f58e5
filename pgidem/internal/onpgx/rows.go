package onpgx

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

// rows are the answer to one statement, of a guard's Query or in its batch.
type rows struct {
	attempt *attempt.Attempt
	answers *serial.Rows[piece]
	// alone is false in a batch, whose other answers follow.
	alone bool

	fields  []pgconn.FieldDescription
	current [][]byte
	closed  bool
	tag     pgconn.CommandTag
	err     error
}

func newRows(a *attempt.Attempt, answers *serial.Rows[piece], alone bool) *rows {
	first, ok := answers.Next()
	if !ok {
		first.err = answers.Close()
	}
	return &rows{attempt: a, answers: answers, alone: alone, fields: first.fields, err: first.err, closed: first.err != nil}
}

// failedRows answer err to everything.
func failedRows(err error) (pgx.Rows, error) {
	return pgx.FailedBatchResults(&pgx.Batch{}, err).Query()
}

// fail closes the rows, as any error does pgx's, and returns err.
func (r *rows) fail(err error) error {
	if err != nil {
		r.err = cmp.Or(r.err, err)
		r.Close()
	}
	return err
}

func (r *rows) Next() bool {
	if r.closed {
		return false
	}
	next, ok := r.answers.Next()
	r.current, r.closed, r.tag, r.err = next.row, next.row == nil, next.tag, cmp.Or(r.err, next.err)
	if !ok || r.closed && r.alone {
		r.err = cmp.Or(r.err, r.answers.Close())
	}
	return !r.closed
}

func (r *rows) Close() {
	for r.Next() { // the tag and any error come after the last row
	}
}

func (r *rows) Err() error                                   { return r.err }
func (r *rows) CommandTag() pgconn.CommandTag                { return r.tag }
func (r *rows) FieldDescriptions() []pgconn.FieldDescription { return r.fields }
func (r *rows) RawValues() [][]byte                          { return r.current }
func (r *rows) Conn() *pgx.Conn                              { return driverOf(r.attempt).Conn }
func (r *rows) TypeMap() *pgtype.Map                         { return r.Conn().TypeMap() }

var (
	builtIn      = pgtype.NewMap()
	errLateTypes = fmt.Errorf("pgidem: a type that is registered on the connection was scanned after fn returned: %w", pgx.ErrTxClosed)
)

// isRegistered reports whether a field's codec may have state, as that of an enum has.
func (r *rows) isRegistered(field pgconn.FieldDescription) bool {
	theirs, _ := r.TypeMap().TypeForOID(field.DataTypeOID)
	standard, _ := builtIn.TypeForOID(field.DataTypeOID)
	return theirs != standard
}

// withTypes has use decode the current row.
func (r *rows) withTypes(use func(*pgtype.Map) error) error {
	if r.closed {
		return cmp.Or(r.err, errors.New("rows is closed"))
	}
	return r.fail(r.attempt.Scan(func(ours bool) error {
		if !ours && slices.ContainsFunc(r.fields, r.isRegistered) {
			return errLateTypes
		}
		return use(r.TypeMap())
	}))
}

func (r *rows) Scan(dest ...any) error {
	if len(dest) == 1 && !r.closed {
		if scanner, ok := dest[0].(pgx.RowScanner); ok {
			return r.fail(scanner.ScanRow(r))
		}
	}
	return r.withTypes(func(types *pgtype.Map) error { return pgx.ScanRow(types, r.fields, r.current, dest...) })
}

func (r *rows) Values() ([]any, error) {
	values := make([]any, len(r.current))
	if err := r.withTypes(func(types *pgtype.Map) (err error) {
		for i := 0; i < len(values) && err == nil; i++ {
			values[i], err = decode(types, r.fields[i], r.current[i])
		}
		return err
	}); err != nil {
		return nil, err
	}
	return values, nil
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
