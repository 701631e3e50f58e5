package onsql

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

// inline takes every dollar sign in the library's SQL for a parameter of one digit.
func TestQueriesCanBeInlined(t *testing.T) {
	files, err := filepath.Glob("../db/*.sql.go")
	if err != nil || len(files) == 0 {
		t.Fatalf("no queries: %v", err)
	}
	other := regexp.MustCompile(`.*\$([^1-9]|\d\d).*`)
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		if line := other.Find(text); line != nil {
			t.Errorf("%s: %s", file, line)
		}
	}
}
