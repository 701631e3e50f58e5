package main

import (
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func TestTheRPCExample(t *testing.T) {
	t.Setenv("DATABASE_URL", testdb.EmptyURL(t))
	var out strings.Builder
	testdb.Must(t, run(t.Context(), &out))
	testdb.Equal(t, "output", out.String(), `gRPC                   order 1, replayed: false
gRPC, retried          order 1, replayed: true
Connect JSON, retried  order 1, replayed: true
same key, other item   invalid_argument: This idempotency key was already used for a different request.
`)
}
