package main

import (
	"os"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

// TestMain doubles as the server process.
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
	testdb.Equal(t, "output", out.String(), `a payment, sent twice
  201 payment 1 is charge ch_1, replayed: false
  201 payment 1 is charge ch_1, replayed: true
a decline
  402 payment 2 was declined, replayed: false
  402 payment 2 was declined, replayed: true
the provider times out
  502 try again with the same key, replayed: false
  201 payment 3 is charge ch_3, replayed: false
the server crashes after the charge
  no answer
  201 payment 4 is charge ch_4, replayed: false
the provider times out, and the client never comes back
  502 try again with the same key, replayed: false
after the jobs: paid, declined, paid, paid, paid
charges at the provider: 5
`)
}
