//go:build unix

package integration

import (
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/testdb"
)

// A way in is known by the name that its server gives it, with ofRelease after it if that
// server is a release's. A key is a prefix and a number, and is shared by the ways that have that prefix.

const (
	rpcPrefix   = "rpc"
	stepsPrefix = "steps"
	ofRelease   = " (release)"
)

func isRPC(way string) bool      { return strings.HasPrefix(way, "RPC") }
func isBatch(way string) bool    { return strings.Contains(way, "DoBatch") }
func isExisting(way string) bool { return strings.HasPrefix(way, "existing") }
func isReleased(way string) bool { return strings.HasSuffix(way, ofRelease) }

func hasSteps(way string) bool { return strings.HasSuffix(way, server.WithSteps) }

func prefixOf(key string) string { return strings.TrimRight(key, "0123456789") }

func prefixFor(way string) (prefix string) {
	if isRPC(way) {
		prefix = rpcPrefix
	}
	if hasSteps(way) {
		prefix += stepsPrefix
	}
	return prefix
}

func (p *process) waysFor(key string) (ways []string) {
	for _, way := range p.ways {
		if prefixFor(way) == prefixOf(key) {
			ways = append(ways, way)
		}
	}
	return ways
}

// ways returns those that any node has.
func (f *fleet) ways() (ways []string) {
	for _, n := range f.nodes {
		ways = append(ways, n.process.Load().ways...)
	}
	slices.Sort(ways)
	return slices.Compact(ways)
}

func (f *fleet) nodeWith(way string) *node {
	return anyOf(slices.DeleteFunc(slices.Clone(f.nodes), func(n *node) bool { return !slices.Contains(n.process.Load().ways, way) }))
}

// anyWay favours the ways with the fewest round trips, at under half the cost of the others,
// so that the long run fits in half an hour on two cores.
func anyWay(ways []string) string {
	for {
		way := anyOf(ways)
		if !isRPC(way) && !isBatch(way) && !hasSteps(way) && !strings.Contains(strings.ToLower(way), "sql") || rand.N(4) == 0 {
			return way
		}
	}
}

func anyOf[T any](values []T) T { return values[rand.N(len(values))] }

// shuffled makes an X-Batch header.
func shuffled(keys []string) string {
	keys = slices.Clone(keys)
	rand.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	return strings.Join(keys, " ")
}

// fullServer builds the server process that has every way in.
func fullServer(t *testing.T) program {
	t.Helper()
	slow(t)
	args := []string{"build"}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	return program{path: build(t, filepath.Join(testdb.Root(t), "integration", "rpcserver"), args...)}
}

// build has the go command with those arguments make an executable of the package in dir.
func build(t *testing.T, dir string, args ...string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "server")
	cmd := exec.CommandContext(t.Context(), "go", append(args, "-buildvcs=false", "-o", path)...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("build %s: %v\n%s", dir, err, output)
	}
	return path
}

func newFullFleet(t *testing.T, connString string) *fleet {
	return newFleetOf(t, fullServer(t), connString, false)
}
