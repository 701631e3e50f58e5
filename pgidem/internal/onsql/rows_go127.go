//go:build go1.27

package onsql

import (
	"database/sql"
	"database/sql/driver"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgtype"
)

// From Go 1.27 on, a driver may scan into types that database/sql does not know. pgx's does
// that for slices, maps and structs. These rows do it with the types that pgx has built in.

var _ driver.RowsColumnScanner = (*rows)(nil)

var typeMaps = sync.Pool{New: func() any { return pgtype.NewMap() }}

func (r *rows) ScanColumn(scanCtx driver.ScanContext, i int, dest any) error {
	err := sql.ConvertAssign(scanCtx, dest, r.current[i])
	if err == nil || !isComposite(dest) {
		return err
	}
	types := typeMaps.Get().(*pgtype.Map)
	defer typeMaps.Put(types)
	var oid uint32
	if known, ok := types.TypeForName(strings.ToLower(r.columns[i].typeName)); ok {
		oid = known.OID
	}
	// pgx's driver has left other types as the text that Postgres sent.
	var text sql.Null[[]byte]
	if text.Scan(r.current[i]) != nil {
		return err
	} else if oid == pgtype.ByteaOID {
		return types.Scan(oid, pgtype.BinaryFormatCode, text.V, dest)
	}
	return types.Scan(oid, pgtype.TextFormatCode, text.V, dest)
}

// isComposite reports whether dest leads to such a type, and past no sql.Scanner that has had its try.
func isComposite(dest any) bool {
	t := reflect.TypeOf(dest)
	for depth := 0; t != nil && t.Kind() == reflect.Pointer && depth < 4; depth++ {
		if t.Implements(reflect.TypeFor[sql.Scanner]()) || reflect.ValueOf(dest).IsNil() {
			return false
		}
		t = t.Elem()
	}
	return t != nil && slices.Contains([]reflect.Kind{reflect.Slice, reflect.Array, reflect.Map, reflect.Struct}, t.Kind())
}
