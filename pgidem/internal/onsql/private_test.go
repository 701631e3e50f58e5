package onsql

import (
	"context"
	"database/sql"
	"strings"
	"testing"
)

func TestAFieldThatHasGoneIsAnError(t *testing.T) {
	tx := new(sql.Tx)
	if _, found := field[*sql.DB](tx, "db"); !found {
		t.Error("sql.Tx has no field db")
	}
	if _, found := field[*sql.DB](tx, "renamed"); found {
		t.Error("found a field that is not there")
	}
	if _, found := field[context.Context](tx, "db"); found {
		t.Error("found a field of another type")
	}
	// The zero Tx has no context, as if that field had gone.
	if _, err := Savepoint(tx); err == nil || !strings.Contains(err.Error(), "cannot tell the pool and context") {
		t.Errorf("error = %v", err)
	}
}
