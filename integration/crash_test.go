//go:build unix

package integration

import (
	"flag"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/pgidem/idempotency/integration/server"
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

// checkTimeout keeps go test's default timeout from ending a long run midway.
func checkTimeout(t *testing.T) {
	t.Helper()
	if deadline, ok := t.Deadline(); *long && ok && time.Until(deadline) < 20*time.Minute {
		t.Fatal("the long form needs more time: pass -timeout 1h, and -v to see its figures")
	}
}

const longFaults, longRequests = 1000, 1_000_000

// TestFleet is what a plain go test runs of the fleet.
func TestFleet(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testdb.URL(t), false)
	ways := f.ways()
	for i, way := range ways {
		key := f.newKeyFor(way)
		f.retryBy(way, key, f.nodes[0])
		f.retryBy(ways[(i+1)%len(ways)], key, f.nodes[0])
		f.retryBy(way, key, f.nodes[0])
		if isExisting(way) { // a hook is given, and its attempt is then rolled back
			f.retry(f.timesOut(f.nodes[0], way, "X-Fail", "yes"), f.nodes...)
		}
	}
	stop := f.load(2)
	f.progress(20)
	f.killAt(f.nodes[0], server.InHandler, anyOf(ways))
	f.killAt(f.nodes[1], server.AfterCommit, anyOf(ways))
	f.cutAt(f.nodes[2], anyOf(ways), pgproxy.Message.ConfirmsCommit, true)
	stop()
	f.verify()
	f.verifyWays()
}

// The short form leaves most pairs of a fault and a way in to TestUpgrade.
func TestChaos(t *testing.T) {
	t.Parallel()
	checkTimeout(t)
	cluster := newCluster(t)
	f := newFullFleet(t, cluster.URL())
	if *long {
		f.chaos(f.everyBlow(f.faults(cluster), longFaults), longRequests)
	} else {
		f.chaos(f.someBlows(f.faults(cluster)), 10_000)
	}
}

func TestWithoutTheAdvisoryLock(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFullFleet(t, testdb.URL(t))
	// In this database, whatever asks for the lock wins it.
	testdb.Exec(t, f.admin, `ALTER FUNCTION pg_catalog.pg_try_advisory_xact_lock(bigint) RENAME TO unused;
		CREATE FUNCTION pg_catalog.pg_try_advisory_xact_lock(bigint) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN true; END'`)
	f.chaos(f.someBlows(f.faults(nil)), 10_000)
	testdb.Equal(t, "answers that only the lock gives", f.inFlightByLock, 0)
}

func TestKill(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFullFleet(t, testdb.URL(t))
	ways := f.ways()
	if *long {
		ways = slices.Repeat(ways, 4)
	}
	for _, point := range points {
		for _, way := range ways {
			testdb.Equal(t, point+", through "+way+": replayed", f.killAt(f.nodes[0], point, way).Replayed, point == server.AfterCommit)
		}
	}
	f.verify()
	f.verifyWays()
}

func TestFrozenOrPartitioned(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFullFleet(t, testdb.URL(t))
	for _, way := range f.ways() {
		f.freeze(f.nodes[0], way)
		f.partition(f.nodes[0], way)
	}
	f.verify()
}

func TestFullTempFolder(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFleet(t, testdb.URL(t), false)
	n := f.nodes[0]
	f.get(n.addr(), "/files/full")
	var refused []string
	for range 10 {
		// Not through an existing handler, whose hook could not write its line.
		if key := f.newKey(); f.post(n, key, anyOf([]string{"middleware", "MiddlewareSQL", "Run"})).Status == http.StatusServiceUnavailable {
			refused = append(refused, key)
		}
	}
	testdb.Equal(t, "refused: only the key with a large body", refused, []string{"10"})
	f.get(n.addr(), "/files/free")
	testdb.Equal(t, "the retry", f.post(n, "10", "").Status, http.StatusCreated)
	f.verify()
}
