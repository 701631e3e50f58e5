package main

import (
	"os"
	"os/exec"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

const asProgram = "PGIDEM_RUN_MAIN"

// TestMain doubles as the program, which never stops its purge.
func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	testdb.Main(m)
}

func TestPrintsWhatTheReadmeSays(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), os.Args[0])
	cmd.Env = append(cmd.Environ(), asProgram+"=1", "DATABASE_URL="+testdb.EmptyURL(t))
	output, err := cmd.CombinedOutput()
	testdb.Is(t, err, nil)
	testdb.Equal(t, "output", string(output), testdb.Snippet(t, "README.md", "1 true <nil>"))
}
