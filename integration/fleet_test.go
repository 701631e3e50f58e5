//go:build unix

package integration

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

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
	ledger
}

type node struct {
	// program is a test binary of this package: this one, or the release's.
	program string
	config  serverConfig
	proxy   *pgproxy.Proxy
	addr    atomic.Pointer[string]
	cmd     *exec.Cmd
	lines   chan string
	// goroutines is the count of the process before its first request.
	goroutines int
}

func newFleet(t *testing.T, connString string, broken bool) *fleet {
	return newFleetOf(t, os.Args[0], connString, broken)
}

func newFleetOf(t *testing.T, program, connString string, broken bool) *fleet {
	transport := &http.Transport{MaxIdleConnsPerHost: 64}
	f := &fleet{T: t, admin: testdb.Connect(t, connString), client: &http.Client{Transport: transport, Timeout: 30 * time.Second}}
	f.seen = map[string]string{}
	for range 3 {
		n := &node{program: program, proxy: newProxy(t, connString)}
		n.config = serverConfig{URL: n.proxy.URL, TempDir: t.TempDir(), Broken: broken}
		f.start(n)
		t.Cleanup(n.kill)
		f.nodes = append(f.nodes, n)
	}
	return f
}

func (f *fleet) start(n *node) {
	config, err := json.Marshal(n.config)
	testdb.Must(f, err)
	n.cmd = exec.Command(n.program)
	n.cmd.Env, n.cmd.Stderr = append(os.Environ(), serverEnv+"="+string(config), "GORACE=halt_on_error=1"), os.Stderr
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
	n.lines, n.goroutines = lines, f.stats(addr).Goroutines
	n.addr.Store(&addr)
}

// deploy kills n, and starts another program in its place.
func (f *fleet) deploy(n *node, program string) {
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

func (f *fleet) stats(addr string) (stats serverStats) {
	testdb.Must(f, json.Unmarshal(f.get(addr, "/stats"), &stats))
	return stats
}

// An answer has the status 0 if none came.
type answer struct {
	Status   int
	Replayed bool
}

// post makes one attempt and enters it in the ledger. header alternates names and values.
func (f *fleet) post(n *node, key string, header ...string) answer {
	body := key
	if strings.HasSuffix(key, "0") { // large enough for a temporary file
		body = strings.Repeat("x", 2*memoryBytes)
	}
	ctx := f.Context()
	if patience := time.Duration(f.patience.Load()); patience > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	// With no GetBody, the transport never sends a request again by itself.
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+*n.addr.Load()+"/orders", io.NopCloser(strings.NewReader(body)))
	req.ContentLength = int64(len(body))
	req.Header.Set("Idempotency-Key", key)
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	var (
		got  answer
		text []byte
	)
	if response, err := f.client.Do(req); err == nil {
		defer response.Body.Close()
		if text, err = io.ReadAll(response.Body); err == nil {
			got = answer{response.StatusCode, response.Header.Get("Idempotent-Replayed") != ""}
		}
	}
	f.enter(key, got, string(text))
	return got
}

var entries = []string{"middleware", "Do"}

func anyEntry() string { return entries[rand.N(len(entries))] }

// retry is a client that tries the given nodes until it succeeds or gives up.
func (f *fleet) retry(key string, nodes ...*node) (got answer) {
	pause := time.Millisecond
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline) && f.Context().Err() == nil; {
		if got = f.post(nodes[rand.N(len(nodes))], key, "X-Entry", anyEntry()); got.Status == http.StatusCreated {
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
func (f *fleet) pauseAt(n *node, point, entry string) (key string, done chan answer) {
	key = f.newKey()
	// An earlier fault may have left dead connections in the pool.
	done = make(chan answer, 1)
	testdb.Eventually(f, "a request has paused "+point, func() bool {
		go func() { done <- f.post(n, key, "X-Pause", point, "X-Entry", entry) }()
		select {
		case <-n.lines:
			return true
		case <-done:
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
				var clients sync.WaitGroup
				key := f.newKey()
				for range 3 {
					clients.Go(func() { f.retry(key, f.nodes...) })
				}
				clients.Wait()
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

// progress returns once the servers have sent that many more successes.
func (f *fleet) progress(successes int) {
	target := f.counts().Successes + successes
	testdb.Eventually(f, fmt.Sprint(target, " requests have succeeded"), func() bool { return f.counts().Successes >= target })
}
