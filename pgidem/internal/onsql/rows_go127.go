//go:build go1.27

package onsql

import (
	"database/sql"
	"database/sql/driver"
	"reflect"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgtype"
)

// From Go 1.27 on, a driver may scan into types that database/sql does not know. pgx's does
// that for slices, maps and structs.

var _ driver.RowsColumnScanner = (*rows)(nil)

func (r *rows) NextRow() error { return r.advance() }

func (r *rows) ScanColumn(scanCtx driver.ScanContext, i int, dest any) error {
	err := sql.ConvertAssign(scanCtx, dest, r.current[i])
	if err == nil || r.libPQ || !isComposite(dest) {
		return err
	}
	var scanErr error // which is no failure of the transaction's
	if err := r.read(true, func() error {
		if !r.streaming || len(r.held) > 0 {
			scanErr = scanHeld(r.columns[i].DatabaseTypeName(), r.current[i], dest, err)
			return nil
		}
		all := make([]any, len(r.current))
		for j := range all {
			all[j] = new(any)
		}
		all[i] = dest
		scanErr = r.live.Scan(all...)
		return nil
	}); err != nil {
		return err
	}
	return scanErr
}

func isComposite(dest any) bool {
	t := reflect.TypeOf(dest)
	for depth := 0; t != nil && t.Kind() == reflect.Pointer && depth < 4; depth++ {
		if t.Implements(reflect.TypeFor[sql.Scanner]()) || reflect.ValueOf(dest).IsNil() {
			return false
		}
		switch t = t.Elem(); t.Kind() {
		case reflect.Slice, reflect.Array, reflect.Map, reflect.Struct:
			return !reflect.PointerTo(t).Implements(reflect.TypeFor[sql.Scanner]())
		default:
		}
	}
	return false
}

var typeMaps = sync.Pool{New: func() any { return pgtype.NewMap() }}

// scanHeld does for a value in memory what pgx would have done, with the types that it has built in.
func scanHeld(typeName string, value, dest any, otherwise error) error {
	types := typeMaps.Get().(*pgtype.Map)
	defer typeMaps.Put(types)
	var oid uint32
	if known, ok := types.TypeForName(strings.ToLower(typeName)); ok {
		oid = known.OID
	}
	switch value := value.(type) {
	case nil:
		return types.Scan(oid, pgtype.TextFormatCode, nil, dest)
	case string:
		return types.Scan(oid, pgtype.TextFormatCode, []byte(value), dest)
	case []byte:
		if oid == pgtype.ByteaOID {
			return types.Scan(oid, pgtype.BinaryFormatCode, value, dest)
		}
		return types.Scan(oid, pgtype.TextFormatCode, value, dest)
	}
	return otherwise
}
