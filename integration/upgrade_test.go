//go:build unix

package integration

import (
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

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
// mixed fleet then goes through every fault.
func TestUpgrade(t *testing.T) {
	t.Parallel()
	release, cluster := releasedServer(t), newEmptyCluster(t)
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
		f.deploy(n, os.Args[0])
		f.progress(100)
	}

	testdb.Equal(t, "a key from before the migration", f.retry(early, current), answer{http.StatusCreated, true})
	for _, entry := range entries {
		f.handOver(old, current, entry)
		f.handOver(current, old, entry)
	}
	stop()
	testdb.Equal(t, "answers other than 201, 409 and 503", f.counts().Other, 0)

	rounds, requests := chaosSize()
	f.chaos(cluster, rounds, requests)
}

// handOver has second find a key in flight on first, and then replay it.
func (f *fleet) handOver(first, second *node, entry string) {
	// A paused request may run into its idle timeout, on a busy machine.
	testdb.Eventually(f, "a key is in flight on one server and replays on the other", func() bool {
		key, done := f.pauseAt(first, inHandler, entry)
		during := f.post(second, key, "X-Entry", anyEntry())
		f.get(*first.addr.Load(), "/resume")
		got := [...]answer{during, <-done, f.retry(key, second)}
		return got == [...]answer{{http.StatusConflict, false}, {http.StatusCreated, false}, {http.StatusCreated, true}}
	})
}
