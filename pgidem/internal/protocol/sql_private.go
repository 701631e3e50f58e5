package protocol

import (
	"context"
	"database/sql"
	"reflect"
)

// database/sql offers no way to ask a Tx for its pool or for the context that it began
// with, so this file reads them from fields that never change. If a release of Go
// renames those, the answers are nil, and the tests of idemsql fail.

func privateField[F any](tx *sql.Tx, name string) (value F) {
	if field := reflect.ValueOf(tx).Elem().FieldByName(name); field.IsValid() && field.Type() == reflect.TypeFor[F]() {
		return *(*F)(field.Addr().UnsafePointer())
	}
	return value
}

// poolOf returns the pool that tx was begun on.
func poolOf(tx *sql.Tx) Database { return SQLDatabase(privateField[*sql.DB](tx, "db")) }

// beginContextErr returns the error of the context that was given to BeginTx. tx has a
// child of that, which also ends with a commit.
func beginContextErr(tx *sql.Tx) error {
	child := reflect.Indirect(reflect.ValueOf(privateField[context.Context](tx, "ctx")))
	if child.Kind() != reflect.Struct {
		return nil
	}
	if field := child.FieldByName("Context"); field.IsValid() && field.CanInterface() {
		if parent, ok := field.Interface().(context.Context); ok {
			return parent.Err()
		}
	}
	return nil
}
