//go:build unix

package integration

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

// lastRelease unpacks the last commit that .ci/release lists, and returns its folder.
func lastRelease(t *testing.T) string {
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
	all := strings.Split(strings.TrimSpace(string(dirs)), "\n")
	return all[len(all)-1]
}

// schemaOf returns the version that a folder of migrations leads to.
func schemaOf(t *testing.T, folder fs.FS) int64 {
	files, err := fs.Glob(folder, "*.sql")
	testdb.Must(t, err)
	return int64(len(files))
}

// TestUpgrade is a deploy under load from the last release: the migrations since then, if any,
// and two of the three servers. The mixed fleet then goes through every fault.
func TestUpgrade(t *testing.T) {
	t.Parallel()
	checkTimeout(t)
	release, to := lastRelease(t), fullServer(t)
	from := program{path: build(t, filepath.Join(release, "integration", "rpcserver"), "build"), released: true}
	cluster, schema := newEmptyCluster(t), schemaOf(t, os.DirFS(filepath.Join(release, "migrations")))
	f := newFleetOf(t, from, cluster.URL(), false)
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
		ours, theirs := current.process.Load().waysFor(prefix), old.process.Load().waysFor(prefix)
		for i := range max(len(ours), len(theirs)) {
			// Off by one, so that a key changes its way in as well as its server.
			our, their := ours[i%len(ours)], theirs[(i+1)%len(theirs)]
			f.handOver(old, their, current, our)
			f.handOver(current, our, old, their)
			if prefix == rpcPrefix {
				f.reuse(old, their, current, our)
				f.reuse(current, our, old, their)
			}
		}
	}
	for _, way := range slices.DeleteFunc(f.ways(), func(way string) bool { return !hasSteps(way) }) {
		f.leaveUnfinished(current, way, old)
	}
	stop()

	faults := f.faults(cluster)
	if *long {
		f.chaos(f.everyBlow(faults, longFaults), longRequests)
		return
	}
	// Every pair of a fault and a way in is slow, so the release's ways in get one fault each.
	blows := slices.DeleteFunc(f.everyBlow(faults, 1), func(b blow) bool { return isReleased(b.way) })
	f.chaos(append(blows, f.someBlows(faults)...), 10_000)
}

// tooNew reports whether the release is asked for a key that was stored with a seal.
func tooNew(storedBy, askedBy string) bool {
	return isReleased(askedBy) && !isReleased(storedBy) && !isBatch(storedBy)
}

// handOver has second find a key in flight on first, and then replay it, or refuse it if that is too new.
func (f *fleet) handOver(first *node, firstWay string, second *node, secondWay string) {
	// A paused request may run into its idle timeout, on a busy machine.
	f.await("a key is in flight through "+firstWay+", and replays on another server through "+secondWay, func() bool {
		key, done := f.pauseAt(first, server.InHandler, firstWay)
		during, refusal := f.post(second, key, secondWay), http.StatusConflict
		f.get(first.addr(), "/resume")
		if isBatch(firstWay) || isBatch(secondWay) { // it waits, until the lock timeout
			refusal = http.StatusServiceUnavailable
		}
		after := answer{http.StatusCreated, true}
		if tooNew(firstWay, secondWay) {
			after = answer{Status: http.StatusInternalServerError}
		}
		got := [...]answer{during, <-done, f.post(second, key, secondWay)}
		f.retry(key, first, second) // if all three have timed out, the key would count as stuck
		return got == [...]answer{{refusal, false}, {http.StatusCreated, false}, after}
	})
}

// leaveUnfinished has the release refuse a key that is between two steps, through each way in that could share it.
func (f *fleet) leaveUnfinished(first *node, firstWay string, release *node) {
	key, done := f.pauseAt(first, server.AfterStep, firstWay)
	for _, way := range release.process.Load().waysFor(strings.TrimSuffix(prefixOf(key), stepsPrefix)) {
		f.await("the release refuses an unfinished key through "+way, func() bool {
			return f.post(release, key, way).Status == http.StatusInternalServerError
		})
	}
	f.get(first.addr(), "/resume")
	<-done
	f.retry(key, first)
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
		if tooNew(firstWay, secondWay) {
			testdb.Equal(f, "a sealed key, reused through "+secondWay, response.StatusCode, http.StatusInternalServerError)
		} else if !strings.Contains(string(text), "used for a different request") {
			f.Errorf("a key of %s, reused through %s: %d %s", firstWay, secondWay, response.StatusCode, text)
		}
		return true
	})
}

// TestMigrationFromSchema1UnderLoad has the calls of a program built for schema 1 go on through Up.
// They are plain SQL, since neither the last release nor this version runs on that schema.
func TestMigrationFromSchema1UnderLoad(t *testing.T) {
	t.Parallel()
	connString := testdb.EmptyURL(t)
	admin, callers := testdb.Connect(t, connString), testdb.Connect(t, connString)
	migrateTo(t, admin, 1)
	testdb.Exec(t, admin, testdb.Orders)
	testdb.Is(t, pgidem.CheckSchema(t.Context(), admin), pgidem.ErrNotMigrated)
	call := func(key int64) error {
		return pgx.BeginFunc(t.Context(), callers, func(tx pgx.Tx) error {
			return callOnSchema1(t.Context(), tx, strconv.FormatInt(key, 10))
		})
	}

	var (
		calls   atomic.Int64
		stopped atomic.Bool
		workers sync.WaitGroup
	)
	stop := func() {
		stopped.Store(true)
		workers.Wait()
	}
	defer stop()
	for range 6 {
		workers.Go(func() {
			for !stopped.Load() && !t.Failed() {
				testdb.Is(t, call(calls.Add(1)/3), nil) // three calls share each key
			}
		})
	}
	progress := func() {
		target := calls.Load() + 200
		testdb.Eventually(t, "more calls are made", func() bool { return calls.Load() >= target || t.Failed() })
	}
	progress()
	testdb.Must(t, migrations.Up(t.Context(), admin))
	testdb.Must(t, pgidem.CheckSchema(t.Context(), admin))
	progress()
	stop()

	// A key that was lost would run again here.
	keys := calls.Load()/3 + 1
	for key := range keys {
		testdb.Must(t, call(key))
	}
	testdb.Rows(t, admin, int(keys), int(keys))
}

// callOnSchema1 makes an order if it can claim the key.
func callOnSchema1(ctx context.Context, tx pgx.Tx, key string) error {
	const claim = "SELECT outcome FROM pgidem.claim('', md5($1)::uuid, hashtext($1), '', $1, 'f', '1 day', 60000)"
	var outcome string
	if err := tx.QueryRow(ctx, claim, key).Scan(&outcome); err != nil || outcome != "claimed" {
		return err
	}
	if _, err := create(ctx, tx); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, "SELECT pgidem.complete('', md5($1)::uuid, 'result', '1 day')", key)
	return err
}
