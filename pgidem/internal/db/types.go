// Package db has the library's queries, and the values of Postgres that Go has no type for.
package db

import "github.com/jackc/pgx/v5/pgtype"

type (
	// UUID is an argument that every driver takes.
	UUID = pgtype.UUID
	// Interval is another.
	Interval = pgtype.Interval
	// TID is the address of a row.
	TID = pgtype.TID
)
