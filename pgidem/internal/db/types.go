// Package db has the library's queries, and the values of Postgres that Go has no type for.
package db

import (
	"encoding/hex"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

type (
	// UUID is an argument that every driver takes.
	UUID = pgtype.UUID
	// Interval is another.
	Interval = pgtype.Interval
	// TID is the address of a row.
	TID = pgtype.TID
)

var arrayEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// Portable turns an array, which drivers take in different ways or not at all, into text.
func Portable(arg any) any {
	switch items := arg.(type) {
	case []string:
		return arrayText(items, arrayEscaper.Replace)
	case []UUID:
		return arrayText(items, UUID.String)
	case [][]byte:
		return arrayText(items, func(b []byte) string { return `\\x` + hex.EncodeToString(b) })
	}
	return arg
}

func arrayText[E any](items []E, text func(E) string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = `"` + text(item) + `"`
	}
	return "{" + strings.Join(quoted, ",") + "}"
}
