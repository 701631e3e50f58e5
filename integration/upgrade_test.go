//go:build unix

package integration

import (
	"errors"
	"net/http"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

// releasedServer builds the server process as the released commit has it.
func releasedServer(t *testing.T) (program string) {
	t.Helper()
	slow(t)
	dir := t.TempDir()
	output, err := exec.CommandContext(t.Context(), filepath.Join(testdb.Root(t), ".ci", "release"), dir).CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == 77 {
		t.Skipf("%s", output)
	}
	if err == nil {
		program = filepath.Join(dir, "server")
		build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-o", program, "./integration")
		build.Dir = dir
		output, err = build.CombinedOutput()
	}
	if err != nil {
		t.Fatalf("build the release: %v\n%s", err, output)
	}
	return program
}

// TestUpgrade is a deploy under load: the migration, then two of the three servers. The
// mixed fleet then goes through every fault, aimed at every way in.
func TestUpgrade(t *testing.T) {
	t.Parallel()
	checkTimeout(t)
	release, program, cluster := releasedServer(t), fullServer(t), newEmptyCluster(t)
	f := newFleetOf(t, release, cluster.URL(), false)
	migrateTo(t, f.admin, 1)
	testdb.Exec(t, f.admin, testdb.Orders)
	testdb.Is(t, pgidem.CheckSchema(t.Context(), f.admin), pgidem.ErrNotMigrated)
	stop := f.load(6)
	f.progress(200)
	old, current, early := f.nodes[0], f.nodes[1], f.newKey()
	f.retry(early, old)

	testdb.Must(t, migrations.Up(t.Context(), f.admin))
	testdb.Must(t, pgidem.CheckSchema(t.Context(), f.admin))
	f.progress(200)
	testdb.Equal(t, "requests that got no answer", f.counts().Unanswered, 0)
	t.Logf("after the migration: %+v", f.counts())
	for _, n := range f.others(old) {
		f.deploy(n, program)
		f.progress(100)
	}

	testdb.Equal(t, "a key from before the migration", f.retry(early, current), answer{http.StatusCreated, true})
	for _, way := range current.process.Load().ways {
		if isRPC(way) {
			f.handOver(current, way, f.nodes[2], "")
			continue
		}
		f.handOver(old, anyOf(releasedWays), current, way)
		f.handOver(current, way, old, anyOf(releasedWays))
	}
	stop()

	rounds, requests := 1, 5000
	if *long {
		rounds, requests = longRounds, longRequests
	}
	f.chaos(f.everyBlow(f.faults(cluster), rounds), requests)
}

// handOver has second find a key in flight on first, and then replay it.
func (f *fleet) handOver(first *node, firstWay string, second *node, secondWay string) {
	// A paused request may run into its idle timeout, on a busy machine.
	f.await("a key is in flight through "+firstWay+", and replays on another server through "+secondWay, func() bool {
		key, done := f.pauseAt(first, server.InHandler, firstWay)
		during, refusal := f.post(second, key, secondWay), http.StatusConflict
		f.get(first.addr(), "/resume")
		if isBatch(firstWay) || isBatch(secondWay) { // it waits, until the lock timeout
			refusal = http.StatusServiceUnavailable
		}
		got := [...]answer{during, <-done, f.retryBy(secondWay, key, second)}
		return got == [...]answer{{refusal, false}, {http.StatusCreated, false}, {http.StatusCreated, true}}
	})
}
