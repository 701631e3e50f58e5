//go:build unix

package integration

import (
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
)

// killAt kills n with a request paused at point. It returns the answer to the retry on
// the other nodes, and how long after the signal that came.
func (f *fleet) killAt(n *node, point, entry string) (answer, time.Duration) {
	key, done := f.pauseAt(n, point, entry)
	killed := time.Now()
	testdb.Must(f, n.cmd.Process.Signal(syscall.SIGKILL))
	got := f.retry(key, f.others(n)...)
	took := time.Since(killed)
	<-done
	f.restart(n)
	return got, took
}

func (f *fleet) restart(n *node) {
	n.kill()
	f.start(n)
}

// isolate cuts n off while it holds a key, until the other nodes have taken the key
// over. Then n goes on, and must fail to commit.
func (f *fleet) isolate(n *node, entry string, begin, end func()) {
	key, done := f.pauseAt(n, inHandler, entry)
	begin()
	got := f.retry(key, f.others(n)...)
	end()
	f.get(*n.addr.Load(), "/resume")
	testdb.Equal(f, "the retry", got.Status, http.StatusCreated)
	testdb.Equal(f, "the attempt that was cut off", <-done, answer{Status: http.StatusServiceUnavailable})
}

func (f *fleet) freeze(n *node, entry string) {
	signal := func(s syscall.Signal) func() { return func() { testdb.Must(f, n.cmd.Process.Signal(s)) } }
	f.isolate(n, entry, signal(syscall.SIGSTOP), signal(syscall.SIGCONT))
}

func (f *fleet) partition(n *node, entry string) { f.isolate(n, entry, n.proxy.Silence, n.proxy.Cut) }

// cutOnce waits until a message of n's matches, and cuts its connection there.
func (f *fleet) cutOnce(n *node, matches func(pgproxy.Message) bool) {
	var cut atomic.Bool
	n.proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
		if matches(m) && !cut.Swap(true) {
			return pgproxy.CutBefore
		}
		return pgproxy.Pass
	})
	defer n.proxy.Filter(nil)
	testdb.Eventually(f, "a connection is cut", cut.Load)
}

// timesOut sends a new key whose first attempt must end in a 503.
func (f *fleet) timesOut(n *node, header ...string) (key string) {
	key = f.newKey()
	testdb.Equal(f, "the attempt", f.post(n, key, append(header, "X-Entry", anyEntry())...).Status, http.StatusServiceUnavailable)
	return key
}

type fault struct {
	name   string
	inject func(*node)
}

// faults lists what can be injected under load. Without a cluster, Postgres stays up.
func (f *fleet) faults(cluster *devdb.Cluster) []fault {
	faults := []fault{
		{"kill -9 at any moment", f.restart},
		{"SIGSTOP", func(n *node) { f.freeze(n, anyEntry()) }},
		{"silent proxy", func(n *node) { f.partition(n, anyEntry()) }},
		{"all connections cut", func(n *node) { n.proxy.Cut() }},
		{"reply to COMMIT cut", func(n *node) { f.cutOnce(n, pgproxy.Message.ConfirmsCommit) }},
		{"random message cut", func(n *node) { f.cutOnce(n, func(pgproxy.Message) bool { return rand.N(50) == 0 }) }},
		{"backends terminated", func(*node) { testdb.Exec(f, f.admin, "SELECT pg_terminate_backend(pid) "+serverBackends) }},
		{"statement timeout", func(n *node) { f.retry(f.timesOut(n, "X-SQL", "SELECT pg_sleep(5)"), f.nodes...) }},
		{"lock timeout", func(n *node) {
			var key string
			testdb.Must(f, pgx.BeginFunc(f.Context(), f.admin, func(tx pgx.Tx) error {
				testdb.Exec(f, tx, "LOCK pgidem.keys")
				key = f.timesOut(n)
				return nil
			}))
			f.retry(key, f.nodes...)
		}},
	}
	for _, point := range []string{beforeClaim, inHandler, afterCommit} {
		faults = append(faults, fault{"kill -9 " + point, func(n *node) { f.killAt(n, point, anyEntry()) }})
	}
	if cluster != nil {
		faults = append(faults, fault{"Postgres stopped in immediate mode", func(*node) {
			testdb.Must(f, cluster.Stop(f.Context(), "immediate"))
			testdb.Must(f, cluster.Start(f.Context()))
			f.admin.Reset()
		}})
	}
	return faults
}

// chaos injects rounds of all the faults under load, in a seeded order, and goes on
// until that many requests have been answered.
func (f *fleet) chaos(cluster *devdb.Cluster, rounds, requests int) {
	stop := f.load(6)
	random, faults := rand.New(rand.NewPCG(1, 2)), f.faults(cluster)
	total, injected := rounds*len(faults), 0
	for range rounds {
		for _, i := range random.Perm(len(faults)) {
			f.progress(20)
			faults[i].inject(f.nodes[random.IntN(len(f.nodes))])
			for injected++; f.counts().Answered < requests*injected/total; {
				f.progress(20)
			}
			if f.Failed() {
				f.Fatalf("after fault %d, %s", injected, faults[i].name)
			}
		}
	}
	stop()
	f.Logf("%d faults: %d of each of %d kinds", injected, rounds, len(faults))
	f.verify()
}
