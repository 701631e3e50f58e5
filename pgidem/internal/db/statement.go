package db

import (
	"context"
	"slices"
)

// A Statement is a query, its arguments, and where its answer goes, if anywhere.
type Statement struct {
	SQL  string
	Args []any
	// Dest receives each row in turn, and then Row is called, if it is set.
	Dest []any
	Row  func() error
}

// Around returns statements between two commands, each of which is left out if it is empty.
func Around(before string, statements []Statement, after string) []Statement {
	if before != "" {
		statements = append([]Statement{{SQL: before}}, statements...)
	}
	if after != "" {
		statements = append(slices.Clip(statements), Statement{SQL: after})
	}
	return statements
}

// An Answer is a driver's rows for a Statement.
type Answer interface {
	Next() bool
	Scan(...any) error
	Err() error
}

// Scan reads all of rows.
func (s *Statement) Scan(rows Answer) error {
	for rows.Next() {
		err := rows.Scan(s.Dest...)
		if err == nil && s.Row != nil {
			err = s.Row()
		}
		if err != nil {
			return err
		}
	}
	return rows.Err()
}

// A Peek runs statements in a transaction or a savepoint of their own, and rolls that back.
type Peek func(context.Context, []Statement) error

// Peeking returns statements as a Peek sends them outside any transaction. At a stricter default
// level they would take predicate locks.
func Peeking(statements []Statement) []Statement {
	return Around(BeginReading, statements, RollBack)
}
