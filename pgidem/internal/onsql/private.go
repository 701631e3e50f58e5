package onsql

import (
	"context"
	"database/sql"
	"fmt"
	"reflect"
	"runtime"
)

// origin is what database/sql offers no way to ask a caller's Tx.
type origin struct {
	// pool decides whether a stand-in joins the transaction.
	pool Pool
	// ours is true if it was begun on a stand-in.
	ours bool
	// begunUnder is the context given to BeginTx. Its end rolls the transaction back, which
	// is worth a retry, and looks just like an fn that has ended it, which is not.
	begunUnder context.Context
}

// originOf is the one place that reads private fields of database/sql. They never change
// once tx has begun. If a release of Go drops them, it says so rather than guess.
func originOf(tx *sql.Tx) (origin, error) {
	pool, hasPool := field[*sql.DB](tx, "db")
	child, _ := field[context.Context](tx, "ctx") // which also ends with a commit
	parent, hasParent := field[context.Context](child, "Context")
	if !hasPool || !hasParent {
		return origin{}, fmt.Errorf("pgidem: cannot tell the pool and context of this sql.Tx on %s; "+
			"begin it with database/sql, and upgrade pgidem if it is older than that Go", runtime.Version())
	}
	_, ours := pool.Driver().(*connector)
	return origin{PoolOf(pool), ours, parent}, nil
}

func field[F, Pointer any](owner Pointer, name string) (value F, ok bool) {
	if fields := reflect.Indirect(reflect.ValueOf(owner)); fields.CanAddr() && fields.Kind() == reflect.Struct {
		if f := fields.FieldByName(name); f.IsValid() && f.Type() == reflect.TypeFor[F]() {
			return *(*F)(f.Addr().UnsafePointer()), true
		}
	}
	return value, false
}
