package main

import (
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/testdb"
)

// The benchmark checks the outcome of every request, so a tiny run tests each design.
func TestTinyRun(t *testing.T) {
	testdb.Slow(t)
	if _, err := devdb.Binaries(); err != nil {
		testdb.Missing(t, "the benchmark starts Postgres itself: "+err.Error())
	}
	svg := filepath.Join(t.TempDir(), "chart.svg")
	for name, value := range map[string]string{
		"rounds": "1", "sample": "5ms", "clients": "8", "delays": "1ms", "rows": "100", "soak": "100ms", "chart": svg,
		"prefill": "100", "batches": "3,20", "workloads": "small,five@1,4kb@1",
	} {
		testdb.Must(t, flag.Set(name, value))
	}
	testdb.Must(t, run(t.Context()))
	drawn, err := os.ReadFile(svg)
	testdb.Must(t, err)
	testdb.Equal(t, "bars, and the background", strings.Count(string(drawn), "<rect"), 14)
}

func TestLargeResultIsJSON(t *testing.T) {
	result := workloads["4kb"].result(7)
	testdb.Equal(t, "length", len(result), 4096)
	testdb.Equal(t, "valid", json.Valid(result), true)
}
