package main

import (
	"os"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

// TestMain doubles as the worker process.
func TestMain(m *testing.M) {
	if os.Getenv(apiEnv) != "" {
		main()
		return
	}
	testdb.Main(m)
}

func TestChargedOnce(t *testing.T) {
	t.Setenv("DATABASE_URL", testdb.EmptyURL(t))
	var out strings.Builder
	testdb.Must(t, run(t.Context(), &out))
	testdb.Equal(t, "output", out.String(), `payment 1, replayed: false
payment 1, replayed: true
a worker ended; error: exit status 9
a worker ended; error: <nil>
calls to the API: 2, charges made: 1, recorded: ch_1
`)
}
