//go:build unix

package integration

import (
	"flag"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
)

var long = flag.Bool("long", false, "run the fault tests at length")

// slow is testdb.Slow, unless the long form was asked for.
func slow(t *testing.T) {
	t.Helper()
	if !*long {
		testdb.Slow(t)
	}
}

func chaosSize() (rounds, requests int) {
	if *long {
		return 80, 1_000_000
	}
	return 1, 2000
}

// TestFleet is what a plain go test runs of the fleet.
func TestFleet(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testdb.URL(t), false)
	stop := f.load(2)
	f.progress(20)
	f.killAt(f.nodes[0], inHandler, anyEntry())
	f.killAt(f.nodes[1], afterCommit, anyEntry())
	f.cutOnce(f.nodes[2], pgproxy.Message.ConfirmsCommit)
	stop()
	f.verify()
}

func TestChaos(t *testing.T) {
	t.Parallel()
	rounds, requests := chaosSize()
	cluster := newCluster(t)
	newFleet(t, cluster.URL(), false).chaos(cluster, rounds, requests)
}

func TestWithoutTheAdvisoryLock(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFleet(t, testdb.URL(t), false)
	// In this database, whatever asks for the lock wins it.
	testdb.Exec(t, f.admin, `ALTER FUNCTION pg_catalog.pg_try_advisory_xact_lock(bigint) RENAME TO unused;
		CREATE FUNCTION pg_catalog.pg_try_advisory_xact_lock(bigint) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN true; END'`)
	f.chaos(nil, 1, 1000)
	testdb.Equal(t, "answers that only the lock gives", f.counts().InFlight, 0)
}

func TestKill(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFleet(t, testdb.URL(t), false)
	entries := entries
	if *long {
		entries = slices.Repeat(entries, 25)
	}
	for _, point := range []string{beforeClaim, inHandler, afterCommit} {
		var times []time.Duration
		for _, entry := range entries {
			got, took := f.killAt(f.nodes[0], point, entry)
			if want := (answer{http.StatusCreated, point == afterCommit}); got != want {
				t.Errorf("%s, through %s: the retry got %+v, want %+v", point, entry, got, want)
			}
			times = append(times, took)
		}
		slices.Sort(times)
		t.Logf("%s: the retry succeeded after a median of %v, at most %v", point, times[len(times)/2], times[len(times)-1])
	}
	f.verify()
}

func TestFrozenOrPartitioned(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFleet(t, testdb.URL(t), false)
	for _, entry := range entries {
		f.freeze(f.nodes[0], entry)
		f.partition(f.nodes[0], entry)
	}
	f.verify()
}

func TestFullTempFolder(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFleet(t, testdb.URL(t), false)
	n := f.nodes[0]
	f.get(*n.addr.Load(), "/files/full")
	var refused []string
	for range 10 {
		if key := f.newKey(); f.post(n, key).Status == http.StatusServiceUnavailable {
			refused = append(refused, key)
		}
	}
	testdb.Equal(t, "refused: only the key with a large body", refused, []string{"10"})
	f.get(*n.addr.Load(), "/files/free")
	testdb.Equal(t, "the retry", f.post(n, "10").Status, http.StatusCreated)
	f.verify()
}
