package main

import (
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func TestQuickstart(t *testing.T) {
	t.Setenv("DATABASE_URL", testdb.EmptyURL(t))
	var out strings.Builder
	testdb.Must(t, run(t.Context(), &out))
	testdb.Equal(t, "output", out.String(), `first request         created order 1
retry                 replayed order 1
same key, other item  pgidem: this key was used with a different fingerprint
duplicate in flight   pgidem: another attempt with this key is in flight
slow request          created order 2
failed attempt        card declined
retry of the failure  created order 4
orders in the table: 3
`)

	out.Reset()
	testdb.Must(t, run(t.Context(), &out))
	if !strings.HasSuffix(out.String(), "created order 8\norders in the table: 3\n") {
		t.Errorf("a second run printed:\n%s", &out)
	}
}
