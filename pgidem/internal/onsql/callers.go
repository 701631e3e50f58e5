package onsql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"io"
	"reflect"
	"runtime"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// dbOf reads the one private field that the library needs: database/sql offers no way to ask a
// transaction for its pool. If a release of Go drops the field, it says so rather than guess.
func dbOf(tx *sql.Tx) (*sql.DB, error) {
	if tx == nil {
		return nil, fault.ErrNilTx
	}
	field := reflect.ValueOf(tx).Elem().FieldByName("db")
	if !field.IsValid() || field.Type() != reflect.TypeFor[*sql.DB]() || field.IsNil() {
		return nil, fmt.Errorf("pgidem: cannot tell the pool of this sql.Tx on %s; "+
			"begin it with database/sql, and upgrade pgidem if it is older than that Go", runtime.Version())
	}
	return (*sql.DB)(field.UnsafePointer()), nil
}

// ConnOfCallersTx returns the connection of a caller's transaction.
func ConnOfCallersTx(tx *sql.Tx) (*attempt.Conn, error) {
	db, err := dbOf(tx)
	if err != nil {
		return nil, err
	}
	rollBack := func() { _ = tx.Rollback() } // tx cannot commit whatever this returns
	return attempt.NewConn(&txDriver{Driver: anyDriver{callersTx{tx}, rollBack}, pool: PoolOf(db), sender: callersTx{tx}, querier: tx}), nil
}

// locateKey has where the stand-in's driver is to put its Tx.
type locateKey struct{}

// Savepoint returns the session of a savepoint in tx.
func Savepoint(ctx context.Context, tx *sql.Tx) (session.Session, error) {
	db, err := dbOf(tx)
	if err != nil {
		return nil, err
	}
	var t *attempt.Tx
	// A test, and the fn of a Do, may go on using the transaction that they have handed over.
	if around := attempt.Find(ctx, func(a *attempt.Attempt) bool {
		d, ok := a.Conn.Driver().(*txDriver)
		return ok && d.querier == tx && !a.Over()
	}); around != nil {
		t = around.Given()
	} else if _, ours := db.Driver().(*connector); ours { // which sends nothing for this
		_, err = tx.ExecContext(context.WithValue(context.Background(), locateKey{}, &t), "")
	} else {
		conn, _ := ConnOfCallersTx(tx) // dbOf has succeeded
		t = conn.Outside(ctx, nil)
	}
	if err != nil {
		return nil, err
	}
	return t.Nested(), nil
}

// callersTx is a sender on a transaction whose driver cannot be reached.
type callersTx struct{ tx *sql.Tx }

func arguments(values []driver.NamedValue) []any {
	args := make([]any, len(values))
	for i, v := range values {
		args[i] = v.Value
	}
	return args
}

func (c callersTx) exec(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	return c.tx.ExecContext(ctx, query, arguments(args)...)
}

func (c callersTx) query(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	// database/sql calls Done in a goroutine that it does not wait for, and Gin's context is not safe for that.
	if ctx.Done() == nil {
		ctx = context.WithoutCancel(ctx)
	}
	live, err := c.tx.QueryContext(ctx, query, arguments(args)...)
	return callersRows{live}, err
}

// callersRows are a *sql.Rows as a driver's. See describe for their columns.
type callersRows struct{ *sql.Rows }

func (callersRows) Columns() []string      { return nil }
func (callersRows) HasNextResultSet() bool { return true } // only NextResultSet can tell

func (r callersRows) Next(values []driver.Value) error {
	if !r.Rows.Next() {
		return cmp.Or(r.Err(), io.EOF)
	}
	dest := make([]any, len(values))
	for i := range dest {
		dest[i] = (*any)(&values[i])
	}
	return r.Scan(dest...)
}

func (r callersRows) NextResultSet() error {
	if !r.Rows.NextResultSet() {
		return cmp.Or(r.Err(), io.EOF)
	}
	return nil
}

func (r callersRows) describe() columns {
	types, _ := r.ColumnTypes() // Next reports what went wrong
	described := make(columns, len(types))
	for i, t := range types {
		c := &described[i]
		c.name, c.typeName, c.scanType = t.Name(), t.DatabaseTypeName(), t.ScanType()
		c.length, c.hasLength = t.Length()
		c.precision, c.scale, c.hasScale = t.DecimalSize()
	}
	return described
}
