package main

import (
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/testdb"
)

func TestMain(m *testing.M) {
	serveIfAsked()
	testdb.Main(m)
}

// The benchmark checks the outcome of every request, so a tiny run tests each design. It also fails if a server passes its cap of memory.
func TestTinyRun(t *testing.T) {
	testdb.Slow(t)
	if _, err := devdb.Binaries(); err != nil {
		testdb.Missing(t, "the benchmark starts Postgres itself: "+err.Error())
	}
	svg := filepath.Join(t.TempDir(), "chart.svg")
	for name, value := range map[string]string{
		"rounds": "1", "sample": "5ms", "clients": "8", "delays": "1ms", "rows": "100", "soak": "100ms", "chart": svg,
		"prefill": "100", "crowds": "1", "batches": "3,20", "workloads": "small,five@1,4kb@1",
	} {
		testdb.Must(t, flag.Set(name, value))
	}
	testdb.Must(t, run(t.Context()))
	drawn, err := os.ReadFile(svg)
	testdb.Must(t, err)
	testdb.Equal(t, "bars, and the background", strings.Count(string(drawn), "<rect"), 14)
}

func TestEveryDriverKeepsAConnectionFree(t *testing.T) {
	var running atomic.Int32
	var overlapped atomic.Bool
	w := &workload{result: func(id int64) []byte {
		if running.Add(1) > 1 {
			overlapped.Store(true)
		}
		defer running.Add(-1)
		time.Sleep(100 * time.Millisecond)
		return resultFor(id)
	}}
	b := &bench{url: testdb.WithParam(testdb.URL(t), "sslmode", "disable")}
	testdb.Must(t, b.withDesigns(t.Context(), w, &network{}, 2, func(designs []design, _ *pgxpool.Pool) error {
		for _, d := range designs {
			if strings.HasPrefix(d.name, "Existing") {
				_, err := load(t.Context(), 2, d.call.first, lasting(0))
				testdb.Must(t, err)
				if overlapped.Swap(false) {
					t.Errorf("%s: requests took both connections", d.name)
				}
			}
		}
		return nil
	}))
}

func TestLargeResultIsJSON(t *testing.T) {
	result := workloads["4kb"].result(7)
	testdb.Equal(t, "length", len(result), 4096)
	testdb.Equal(t, "valid", json.Valid(result), true)
}
