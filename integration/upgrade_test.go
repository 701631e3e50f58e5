//go:build unix

package integration

import (
	"errors"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

// A release is a released commit, unpacked.
type release struct {
	dir   string
	first bool
}

// releases returns them all, oldest first.
func releases(t *testing.T) (all []release) {
	t.Helper()
	slow(t)
	var problem strings.Builder
	unpack := exec.CommandContext(t.Context(), filepath.Join(testdb.Root(t), ".ci", "release"), t.TempDir())
	unpack.Stderr = &problem
	dirs, err := unpack.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == 77 {
		t.Skip(problem.String())
	}
	if err != nil || len(dirs) == 0 {
		t.Fatalf("unpack the releases: %v\n%s", err, &problem)
	}
	for dir := range strings.Lines(string(dirs)) {
		all = append(all, release{strings.TrimSpace(dir), all == nil})
	}
	return all
}

// server builds the server process that has every way in of the release.
func (r release) server(t *testing.T) program {
	t.Helper()
	if r.first { // it has no rpcserver
		return program{build(t, filepath.Join(r.dir, "integration"), "test", "-c", "-vet=off"), true}
	}
	return program{build(t, filepath.Join(r.dir, "integration", "rpcserver"), "build"), true}
}

// schemaOf returns the version that a folder of migrations leads to.
func schemaOf(t *testing.T, folder fs.FS) int64 {
	files, err := fs.Glob(folder, "*.sql")
	testdb.Must(t, err)
	return int64(len(files))
}

// TestUpgrade is a deploy under load from each release: the migration, then two of the three
// servers. The mixed fleet then goes through every fault, aimed at every way in.
func TestUpgrade(t *testing.T) {
	t.Parallel()
	checkTimeout(t)
	all, program := releases(t), fullServer(t)
	for _, from := range all {
		t.Run(filepath.Base(from.dir), func(t *testing.T) {
			t.Parallel()
			upgrade(t, from, program)
		})
	}
}

func upgrade(t *testing.T, from release, to program) {
	cluster, schema := newEmptyCluster(t), schemaOf(t, os.DirFS(filepath.Join(from.dir, "migrations")))
	f := newFleetOf(t, from.server(t), cluster.URL(), false)
	migrateTo(t, f.admin, schema)
	testdb.Exec(t, f.admin, testdb.Orders)
	if schema < schemaOf(t, migrations.FS) {
		testdb.Is(t, pgidem.CheckSchema(t.Context(), f.admin), pgidem.ErrNotMigrated)
	}
	stop := f.load(6)
	f.progress(200)
	old, current, early := f.nodes[0], f.nodes[1], map[string]string{}
	for _, way := range f.ways() {
		early[way] = f.newKeyFor(way)
		f.retryBy(way, early[way], old)
	}

	testdb.Must(t, migrations.Up(t.Context(), f.admin))
	testdb.Must(t, pgidem.CheckSchema(t.Context(), f.admin))
	f.progress(200)
	testdb.Equal(t, "requests that got no answer", f.counts().Unanswered, 0)
	t.Logf("after the migration: %+v", f.counts())
	for _, n := range f.others(old) {
		f.deploy(n, to)
		f.progress(100)
	}

	for way, key := range early {
		testdb.Equal(t, "a key from before the migration, through "+way, f.retry(key, current), answer{http.StatusCreated, true})
	}
	for _, prefix := range []string{"", rpcPrefix} {
		other := old
		if old.process.Load().waysFor(prefix) == nil {
			other = f.nodes[2]
		}
		ours, theirs := current.process.Load().waysFor(prefix), other.process.Load().waysFor(prefix)
		for i := range max(len(ours), len(theirs)) {
			// Off by one, so that a key changes its way in as well as its server.
			our, their := ours[i%len(ours)], theirs[(i+1)%len(theirs)]
			f.handOver(other, their, current, our)
			f.handOver(current, our, other, their)
			if prefix == rpcPrefix {
				f.reuse(other, their, current, our)
				f.reuse(current, our, other, their)
			}
		}
	}
	stop()

	// Every pair of a fault and a way in is slow, so the short form deals them beside one release.
	switch faults := f.faults(cluster); {
	case *long:
		f.chaos(f.everyBlow(faults, longFaults), longRequests)
	case from.first:
		f.chaos(f.everyBlow(faults, 1), 5000)
	default:
		f.chaos(f.someBlows(faults), 10_000)
	}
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

// reuse has second refuse a different request under a key that first has stored. A replay
// alone would not show that second compares the fingerprints.
func (f *fleet) reuse(first *node, firstWay string, second *node, secondWay string) {
	key := f.newKeyFor(firstWay)
	f.retryBy(firstWay, key, first)
	// Not through post, since the ledger would count the refusal as unexpected.
	f.await("a reused key is answered through "+secondWay, func() bool {
		req, err := http.NewRequestWithContext(f.Context(), http.MethodPost, "http://"+second.addr()+"/orders", strings.NewReader("different"))
		testdb.Must(f, err)
		req.Header.Set("Idempotency-Key", key)
		req.Header.Set("X-Entry", strings.TrimSuffix(secondWay, ofRelease))
		response, err := f.client.Do(req)
		testdb.Must(f, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		testdb.Must(f, err)
		if response.StatusCode == http.StatusServiceUnavailable { // a timeout, on a busy machine
			return false
		}
		if !strings.Contains(string(text), "used for a different request") {
			f.Errorf("a key of %s, reused through %s: %d %s", firstWay, secondWay, response.StatusCode, text)
		}
		return true
	})
}
