//go:build unix

package integration

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
)

// A fleet is three server processes, each behind its own proxy to one database, and a
// ledger of what their clients saw.
type fleet struct {
	*testing.T
	admin  *pgxpool.Pool
	nodes  []*node
	client *http.Client
	// patience, if set, is the time after which a client hangs up.
	patience atomic.Int64
	// persistence, if set, is the time after which a client stops retrying.
	persistence atomic.Int64
	// recoveries has the times from a kill at each point to the success of a retry.
	recoveries map[string][]time.Duration
	began      time.Time
	hookFile   string
	provider   testdb.Provider
	ledger
}

// hopeless is how long the fleet waits for anything. Only a hang takes that long.
const hopeless = 5 * time.Minute

// await is testdb.Eventually for a run that one slow minute must not spoil.
func (f *fleet) await(what string, condition func() bool) {
	f.Helper()
	for deadline := time.Now().Add(hopeless); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.Fatalf("gave up waiting until %s: %+v", what, f.counts())
		}
	}
}

// A program is this test binary or rpcserver, as they are, or the rpcserver of the last release.
type program struct {
	path     string
	released bool
}

type node struct {
	program program
	config  server.Config
	proxy   *pgproxy.Proxy
	process atomic.Pointer[process]
	cmd     *exec.Cmd
	lines   chan string
	// goroutines is the count of the process before its first request.
	goroutines int
}

// A process is what clients know of a node.
type process struct {
	addr string
	ways []string
}

func (n *node) addr() string { return n.process.Load().addr }

func newFleet(t *testing.T, connString string, broken bool) *fleet {
	return newFleetOf(t, program{path: os.Args[0]}, connString, broken)
}

func newFleetOf(t *testing.T, program program, connString string, broken bool) *fleet {
	transport := &http.Transport{MaxIdleConnsPerHost: 64}
	f := &fleet{T: t, admin: testdb.Connect(t, connString), client: &http.Client{Transport: transport, Timeout: hopeless}}
	f.ledger, f.recoveries, f.began = newLedger(), map[string][]time.Duration{}, time.Now()
	f.hookFile = filepath.Join(t.TempDir(), "hooks")
	testdb.Must(t, os.WriteFile(f.hookFile, nil, 0o600))
	testdb.Exec(t, f.admin, "CREATE TABLE refusals (nonce text NOT NULL)")
	provider := f.startProvider()
	for range 3 {
		n := &node{program: program, proxy: newProxy(t, connString)}
		n.config = server.Config{URL: n.proxy.URL, TempDir: t.TempDir(), HookFile: f.hookFile, Provider: provider, Broken: broken}
		f.start(n)
		t.Cleanup(n.kill)
		f.nodes = append(f.nodes, n)
	}
	return f
}

func (f *fleet) start(n *node) {
	config, err := json.Marshal(n.config)
	testdb.Must(f, err)
	n.cmd = exec.Command(n.program.path)
	// The servers share few cores, and idle threads and the collector would waste them.
	n.cmd.Env, n.cmd.Stderr = append(os.Environ(), server.Env+"="+string(config), "GORACE=halt_on_error=1", "GOGC=400", "GOMAXPROCS=1"), os.Stderr
	_, err = n.cmd.StdinPipe()
	testdb.Must(f, err)
	stdout, err := n.cmd.StdoutPipe()
	testdb.Must(f, err)
	testdb.Must(f, n.cmd.Start())

	lines := make(chan string, 16)
	go func() {
		defer close(lines)
		for scanner := bufio.NewScanner(stdout); scanner.Scan(); {
			lines <- scanner.Text()
		}
	}()
	addr := <-lines
	stats := f.stats(addr)
	if n.program.released {
		for i := range stats.Ways {
			stats.Ways[i] += ofRelease
		}
	}
	n.lines, n.goroutines = lines, stats.Goroutines
	n.process.Store(&process{addr, stats.Ways})
}

// deploy kills n, and starts another program in its place.
func (f *fleet) deploy(n *node, program program) {
	n.program = program
	f.restart(n)
}

func (n *node) kill() {
	_ = n.cmd.Process.Kill()
	_ = n.cmd.Wait()
}

// get calls one of a server's control routes.
func (f *fleet) get(addr, path string) []byte {
	req, err := http.NewRequestWithContext(f.Context(), http.MethodGet, "http://"+addr+path, nil)
	testdb.Must(f, err)
	req.Close = true
	response, err := f.client.Do(req)
	testdb.Must(f, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	testdb.Must(f, err)
	testdb.Equal(f, path, response.StatusCode, http.StatusOK)
	return body
}

func (f *fleet) stats(addr string) (stats server.Stats) {
	testdb.Must(f, json.Unmarshal(f.get(addr, "/stats"), &stats))
	return stats
}

// An answer has the status 0 if none came.
type answer struct {
	Status   int
	Replayed bool
}

// post makes one attempt and enters it in the ledger. Unless n has that way in, it takes
// any that fits the key. header alternates names and values.
func (f *fleet) post(n *node, key, way string, header ...string) answer {
	to, body := n.process.Load(), server.Body(key)
	switch fitting := to.waysFor(key); {
	case slices.Contains(to.ways, way) && (prefixFor(way) == prefixOf(key) || isReleased(way)):
	case fitting == nil: // the release has no steps
		return answer{}
	default:
		way = anyWay(fitting)
	}
	ctx := f.Context()
	if patience := time.Duration(f.patience.Load()); patience > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	// With no GetBody, the transport never sends a request again by itself.
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+to.addr+"/orders", io.NopCloser(strings.NewReader(body)))
	req.ContentLength = int64(len(body))
	req.Header.Set("Idempotency-Key", key)
	req.Header.Set("X-Entry", strings.TrimSuffix(way, ofRelease))
	if isBatch(way) {
		req.Header.Set("X-Batch", shuffled(append(f.someLive(key), key)))
	}
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	var (
		got   answer
		text  []byte
		items []string
	)
	if response, err := f.client.Do(req); err == nil {
		defer response.Body.Close()
		if text, err = io.ReadAll(response.Body); err == nil {
			got, items = answer{response.StatusCode, response.Header.Get("Idempotent-Replayed") != ""}, response.Header["X-Item"]
		}
	}
	f.enter(key, way, got, string(text), items)
	return got
}

// retry is a client that tries the given nodes until it succeeds or gives up.
func (f *fleet) retry(key string, nodes ...*node) answer { return f.retryBy("", key, nodes...) }

// retryBy is retry through one way in, on the nodes that have it.
func (f *fleet) retryBy(way, key string, nodes ...*node) (got answer) {
	start, pause := time.Now(), time.Millisecond
	for time.Since(start) < cmp.Or(time.Duration(f.persistence.Load()), hopeless) && f.Context().Err() == nil {
		if got = f.post(anyOf(nodes), key, way); got.Status == http.StatusCreated {
			break
		}
		time.Sleep(pause)
		pause = min(2*pause, 50*time.Millisecond)
	}
	return got
}

func (f *fleet) others(n *node) (others []*node) {
	for _, other := range f.nodes {
		if other != n {
			others = append(others, other)
		}
	}
	return others
}

// pauseAt sends a new key to n and returns once that request has paused. Its answer
// arrives on the channel.
func (f *fleet) pauseAt(n *node, point, way string) (key string, done chan answer) {
	key = f.newKeyFor(way)
	// An earlier fault may have left dead connections in the pool.
	done = make(chan answer, 1)
	f.await("a request has paused "+point, func() bool {
		go func() { done <- f.post(n, key, way, "X-Pause", point) }()
		select {
		case <-n.lines:
			return true
		case <-done:
			if hasSteps(way) { // a retry may skip the point
				f.retry(key, f.nodes...)
				key = f.newKeyFor(way)
			}
			return false
		}
	})
	return key, done
}

// load keeps that many keys in progress, each sent by three clients at once, until the
// function that it returns is called.
func (f *fleet) load(keys int) (stop func()) {
	ctx, cancel := context.WithCancel(f.Context())
	var workers sync.WaitGroup
	for range keys {
		workers.Go(func() {
			for ctx.Err() == nil {
				f.race(anyWay(f.ways()))
			}
		})
	}
	stop = func() {
		cancel()
		workers.Wait()
	}
	f.Cleanup(stop)
	return stop
}

// race has three clients send a new key of that way's kind, by any ways. For a batch they
// send three keys, and a client of each begins with all three in an order of its own. For
// an existing handler, one client is refused first, and one fails after giving its hook.
func (f *fleet) race(way string) {
	keys := []string{f.newKeyFor(way)}
	if isBatch(way) {
		keys = append(keys, f.newKey(), f.newKey())
	}
	defer f.enliven(keys)()
	var clients sync.WaitGroup
	for _, key := range keys {
		for i := range 3 {
			clients.Go(func() {
				if i == 0 && isExisting(way) {
					f.post(f.nodeWith(way), key, way, "X-Refuse", "yes")
				} else if i == 1 && isExisting(way) {
					f.post(f.nodeWith(way), key, way, "X-Fail", "yes")
				}
				if i > 0 || !isBatch(way) || f.post(f.nodeWith(way), key, way, "X-Batch", shuffled(keys)).Status != http.StatusCreated {
					f.retry(key, f.nodes...)
				}
			})
		}
	}
	clients.Wait()
}

// progress returns once the servers have sent that many more successes.
func (f *fleet) progress(successes int) {
	target := f.counts().Successes + successes
	f.await(fmt.Sprint(target, " requests have succeeded"), func() bool { return f.counts().Successes >= target })
}
