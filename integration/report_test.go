//go:build unix

package integration

import (
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
)

// This file logs the figures of docs/guarantees.md, and fails a run that left something
// out. Call its methods when no request is in progress.

func (f *fleet) report(found findings) {
	f.Helper()
	took, counts := time.Since(f.began), f.counts()
	text := fmt.Sprintf("PostgreSQL %s, fsync %s, %d cores: %v, %.0f answers a second\n%+v\n%+v",
		testdb.Value[string](f, f.admin, "SHOW server_version"), testdb.Value[string](f, f.admin, "SHOW fsync"),
		runtime.NumCPU(), took.Round(time.Second), float64(counts.Answered)/took.Seconds(), counts, found)
	for answer, n := range f.unexpected {
		text += fmt.Sprintf("\nunexpected, %d times: %s", n, answer)
	}
	for _, point := range points {
		if times := slices.Sorted(slices.Values(f.recoveries[point])); len(times) > 0 {
			text += fmt.Sprintf("\n%d kills %s: the retry succeeded after a median of %v, at most %v",
				len(times), point, times[len(times)/2].Round(time.Millisecond), times[len(times)-1].Round(time.Millisecond))
		}
	}
	f.Log(text)
}

func (f *fleet) reportFaults(dealt map[string]int, took map[string]time.Duration) {
	f.Helper()
	total, text := 0, ""
	for _, name := range slices.Sorted(maps.Keys(dealt)) {
		total += dealt[name]
		text += fmt.Sprintf("\n%-44s %4d, in %v", name, dealt[name], took[name].Round(100*time.Millisecond))
	}
	f.Logf("%d faults of %d kinds, aimed at %d ways in:%s", total, len(dealt), len(f.ways()), text)
}

// replayed counts the replays of results that one set of ways stored, by another.
func (f *fleet) replayed(of, by func(way string) bool) (total int) {
	for r, n := range f.replays {
		if of(r.of) && by(r.by) {
			total += n
		}
	}
	return total
}

func named(part string) func(way string) bool {
	return func(way string) bool { return strings.Contains(way, part) }
}

// verifyWays fails the test unless each way in has both run a key and replayed one.
func (f *fleet) verifyWays() {
	f.Helper()
	text := fmt.Sprintf("\n%-30s %10s %10s", "way in", "first runs", "replays")
	for _, way := range f.ways() {
		runs, replays := f.firstRuns[way], f.replayed(named(""), func(by string) bool { return by == way })
		if text += fmt.Sprintf("\n%-30s %10d %10d", way, runs, replays); min(runs, replays) == 0 {
			f.Errorf("%s: %d first runs and %d replays", way, runs, replays)
		}
	}
	f.Log(text)
}

// verifySharing fails the test unless the ways in have met on the same keys.
func (f *fleet) verifySharing() {
	f.Helper()
	text := fmt.Sprintf("hooks that an answer vouches for: %d\nbatches: %+v", len(f.hooked), f.batches)
	if len(f.refused) == 0 {
		f.Error("no request was refused")
	}
	if min(f.batches.RanSeveral, f.batches.RanAndReplayed) == 0 {
		f.Error("the batches did not overlap")
	}
	ours := func(in func(string) bool) func(string) bool {
		return func(way string) bool { return in(way) && !isReleased(way) }
	}
	sets := map[string]func(string) bool{
		"batches": ours(isBatch), "gRPC": ours(named("gRPC")), "Connect": ours(named("Connect")), "the release": isReleased,
		"single calls": ours(func(way string) bool { return way != "" && !isBatch(way) && !isRPC(way) }),
	}
	pairs := [][2]string{{"batches", "batches"}, {"batches", "single calls"}, {"single calls", "batches"}, {"gRPC", "Connect"}, {"Connect", "gRPC"}}
	if slices.ContainsFunc(f.ways(), isReleased) {
		for _, current := range []string{"batches", "single calls", "gRPC", "Connect"} {
			pairs = append(pairs, [2]string{"the release", current})
		}
		pairs = append(pairs, [2]string{"batches", "the release"}) // the others seal their rows
	}
	for _, pair := range pairs {
		n := f.replayed(sets[pair[0]], sets[pair[1]])
		if text += fmt.Sprintf("\nstored by %s, replayed by %s: %d", pair[0], pair[1], n); n == 0 {
			f.Errorf("nothing stored by %s was replayed by %s", pair[0], pair[1])
		}
	}
	f.Log(text)
}
