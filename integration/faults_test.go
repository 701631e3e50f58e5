//go:build unix

package integration

import (
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
)

// killAt kills n with a request paused at point. It returns the answer to the retry on
// the other nodes.
func (f *fleet) killAt(n *node, point, way string) answer {
	key, done := f.pauseAt(n, point, way)
	killed := time.Now()
	testdb.Must(f, n.cmd.Process.Signal(syscall.SIGKILL))
	got := f.retryBy(way, key, f.others(n)...)
	f.recoveries[point] = append(f.recoveries[point], time.Since(killed))
	<-done
	f.restart(n)
	testdb.Equal(f, "the retry", got.Status, http.StatusCreated)
	return got
}

// killAmongDuplicates is killAt while other nodes get the same key, before the kill as well as after it.
func (f *fleet) killAmongDuplicates(n *node, point, way string) {
	key, done := f.pauseAt(n, point, way)
	var duplicates sync.WaitGroup
	for range 3 {
		duplicates.Go(func() { f.retry(key, f.others(n)...) })
	}
	time.Sleep(rand.N(10 * time.Millisecond))
	n.kill()
	duplicates.Wait()
	<-done
	f.start(n)
}

// killSoon kills n at about the time that it serves a request.
func (f *fleet) killSoon(n *node, way string) {
	key, done := f.newKeyFor(way), make(chan answer)
	go func() { done <- f.post(n, key, way) }()
	time.Sleep(rand.N(5 * time.Millisecond))
	n.kill()
	<-done
	f.start(n)
	f.retry(key, f.nodes...)
}

func (f *fleet) restart(n *node) {
	n.kill()
	f.start(n)
}

// isolate cuts n off while it holds a key, until the other nodes have taken the key
// over. Then n goes on, and must fail to commit.
func (f *fleet) isolate(n *node, way string, begin, end func()) {
	key, done := f.pauseAt(n, server.InHandler, way)
	begin()
	got := f.retry(key, f.others(n)...)
	end()
	f.get(n.addr(), "/resume")
	testdb.Equal(f, "the retry", got.Status, http.StatusCreated)
	testdb.Equal(f, "the attempt that was cut off", <-done, answer{Status: http.StatusServiceUnavailable})
}

func (f *fleet) freeze(n *node, way string) {
	signal := func(s syscall.Signal) func() { return func() { testdb.Must(f, n.cmd.Process.Signal(s)) } }
	f.isolate(n, way, signal(syscall.SIGSTOP), signal(syscall.SIGCONT))
}

func (f *fleet) partition(n *node, way string) { f.isolate(n, way, n.proxy.Silence, n.proxy.Cut) }

// interrupt breaks the connection of a request that holds a key, which must then fail.
func (f *fleet) interrupt(n *node, way string, breakIt func()) {
	key, done := f.pauseAt(n, server.InHandler, way)
	breakIt()
	f.get(n.addr(), "/resume")
	testdb.Equal(f, "the attempt that was interrupted", <-done, answer{Status: http.StatusServiceUnavailable})
	f.retry(key, f.nodes...)
}

// cutAt cuts n's connections at the messages that match, and sends new keys until one
// fails for it. If committed is set, that one must have committed all the same, if only a step.
func (f *fleet) cutAt(n *node, way string, matches func(pgproxy.Message) bool, committed bool) {
	f.await("a request through "+way+" is cut", func() bool {
		var cut atomic.Bool
		n.proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
			if matches(m) {
				cut.Store(true)
				return pgproxy.CutBefore
			}
			return pgproxy.Pass
		})
		key := f.newKeyFor(way)
		failed := f.post(n, key, way).Status == http.StatusServiceUnavailable
		n.proxy.Filter(nil)
		keptStep := hasSteps(way) && testdb.Value[bool](f, f.admin, "SELECT EXISTS (SELECT FROM orders WHERE item = $1)", key)
		return (f.retry(key, f.nodes...).Replayed || keptStep || !committed) && failed && cut.Load()
	})
}

// timesOut sends a new key whose first attempt must end in a 503.
func (f *fleet) timesOut(n *node, way string, header ...string) (key string) {
	key = f.newKeyFor(way)
	testdb.Equal(f, "the attempt", f.post(n, key, way, header...).Status, http.StatusServiceUnavailable)
	return key
}

// A fault is aimed at a request through one way in, and hits whatever else is under way.
type fault struct {
	name   string
	inject func(n *node, way string)
}

var points = []string{server.BeforeClaim, server.InHandler, server.AfterCommit}

// faults lists what can be injected under load. Without a cluster, Postgres stays up.
func (f *fleet) faults(cluster *devdb.Cluster) []fault {
	faults := []fault{
		{"kill -9 at any moment", f.killSoon},
		{"SIGSTOP", f.freeze},
		{"silent proxy", f.partition},
		{"all connections cut", func(n *node, way string) { f.interrupt(n, way, n.proxy.Cut) }},
		{"reply to COMMIT cut", func(n *node, way string) { f.cutAt(n, way, pgproxy.Message.ConfirmsCommit, true) }},
		{"random message cut", func(n *node, way string) {
			f.cutAt(n, way, func(pgproxy.Message) bool { return rand.N(40) == 0 }, false)
		}},
		{"backends terminated", func(n *node, way string) {
			f.interrupt(n, way, func() { testdb.Exec(f, f.admin, "SELECT pg_terminate_backend(pid) "+serverBackends) })
		}},
		{"statement timeout", func(n *node, way string) { f.retry(f.timesOut(n, way, "X-SQL", "SELECT pg_sleep(5)"), f.nodes...) }},
		{"lock timeout", func(n *node, way string) {
			var key string
			testdb.Must(f, pgx.BeginFunc(f.Context(), f.admin, func(tx pgx.Tx) error {
				testdb.Exec(f, tx, "LOCK pgidem.keys")
				key = f.timesOut(n, way)
				return nil
			}))
			f.retry(key, f.nodes...)
		}},
	}
	for _, point := range points {
		faults = append(faults, fault{"kill -9 " + point, func(n *node, way string) { f.killAt(n, point, way) }})
	}
	if cluster != nil {
		faults = append(faults, fault{"Postgres stopped in immediate mode", func(n *node, way string) {
			f.interrupt(n, way, func() {
				testdb.Must(f, cluster.Stop(f.Context(), "immediate"))
				testdb.Must(f, cluster.Start(f.Context()))
				f.admin.Reset()
			})
		}})
	}
	return faults
}

// A blow is a fault, and the way in that it is aimed at.
type blow struct {
	fault
	way string
}

// everyBlow aims each fault at each way in, and kills around any steps, as often as makes at least that many, in a seeded order.
func (f *fleet) everyBlow(faults []fault, atLeast int) (blows []blow) {
	ways := f.ways()
	for _, way := range slices.Repeat(ways, (atLeast-1)/(len(ways)*len(faults))+1) {
		for _, fault := range faults {
			blows = append(blows, blow{fault, way})
		}
		for _, point := range server.StepPoints {
			if hasSteps(way) {
				blows = append(blows, blow{fault{"kill -9 " + point, func(n *node, way string) { f.killAmongDuplicates(n, point, way) }}, way})
			}
		}
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(blows), func(i, j int) { blows[i], blows[j] = blows[j], blows[i] })
	return blows
}

// someBlows has each fault and each way in at least once.
func (f *fleet) someBlows(faults []fault) (blows []blow) {
	ways := f.ways()
	for i := range max(len(faults), len(ways)) {
		blows = append(blows, blow{faults[i%len(faults)], ways[i%len(ways)]})
	}
	return blows
}

// chaos deals the blows under load, spread over that many answered requests.
func (f *fleet) chaos(blows []blow, requests int) {
	stop, logged := f.load(6), time.Now()
	dealt, took := map[string]int{}, map[string]time.Duration{}
	for i, b := range blows {
		f.progress(20)
		start := time.Now()
		b.inject(f.nodeWith(b.way), b.way)
		dealt[b.name]++
		took[b.name] += time.Since(start)
		for f.counts().Answered < requests*(i+1)/len(blows) {
			f.progress(20)
		}
		if f.Failed() {
			f.Errorf("that was fault %d: %s, through %s", i+1, b.name, b.way)
			break
		}
		if time.Since(logged) > 2*time.Minute {
			logged = time.Now()
			f.Logf("after %v: %d of %d faults, %+v", time.Since(f.began).Round(time.Second), i+1, len(blows), f.counts())
		}
	}
	stop()
	f.reportFaults(dealt, took)
	f.verify()
	f.verifyWays()
	f.verifySharing()
}
