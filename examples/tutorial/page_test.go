package main

import (
	"context"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/testdb"
)

// TestMain puts an empty database in DATABASE_URL, because the reader's test cannot use testdb.
func TestMain(m *testing.M) {
	ctx, name := context.Background(), testdb.Name()
	server, err := devdb.Start(ctx, "TEST_DATABASE_URL", os.Stderr)
	must(err)
	defer server.Close()
	admin, err := pgx.Connect(ctx, server.URL)
	must(err)
	defer admin.Close(ctx)
	_, err = admin.Exec(ctx, "CREATE DATABASE "+name)
	must(err)
	must(os.Setenv("DATABASE_URL", testdb.WithParam(server.URL, "dbname", name)))
	m.Run()
	_, err = admin.Exec(ctx, "DROP DATABASE "+name+" WITH (FORCE)")
	must(err)
}

func TestThePageHasTheWholeProgram(t *testing.T) {
	text, err := os.ReadFile("main.go")
	testdb.Must(t, err)
	_, program, _ := strings.Cut(string(text), "\n")
	blocks := testdb.Snippets(t, "docs/getting-started.md", "go")
	testdb.Equal(t, "the blocks before the test", strings.Join(blocks[:len(blocks)-1], "\n"), program)
}

func TestThePageHasTheWholeTest(t *testing.T) {
	text, err := os.ReadFile("main_test.go")
	testdb.Must(t, err)
	blocks := testdb.Snippets(t, "docs/getting-started.md", "go")
	testdb.Equal(t, "the last block", blocks[len(blocks)-1], string(text))
}
