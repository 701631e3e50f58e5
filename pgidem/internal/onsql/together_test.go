package onsql

import (
	"os"
	"regexp"
	"testing"
)

// inline takes every dollar sign in the library's SQL for a parameter of one digit.
func TestQueriesCanBeInlined(t *testing.T) {
	text, err := os.ReadFile("../db/queries.sql")
	if err != nil {
		t.Fatal(err)
	}
	if line := regexp.MustCompile(`.*\$([^1-9]|\d\d).*`).Find(text); line != nil {
		t.Errorf("another dollar sign: %s", line)
	}
}
