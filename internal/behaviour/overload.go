package behaviour

import (
	"context"
	"fmt"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type stallKey struct{}

// A jam is a middleware whose every place is taken, with a queue behind it.
type jam struct {
	*dbSuite
	handler http.Handler
	// stalled has, from each handler that has a place, the channel that lets it go on.
	stalled  chan chan struct{}
	requests sync.WaitGroup
}

// newJam has a handler that stalls for requests from stall. Nothing else ends a wait for a place.
func (s *dbSuite) newJam(cfg idemhttp.Config) *jam {
	j := &jam{dbSuite: s, stalled: make(chan chan struct{}, 1000)}
	cfg.AcquireTimeout = time.Hour
	j.handler = s.behind(cfg, func(ctx context.Context) error {
		if ctx.Value(stallKey{}) != nil {
			resume := make(chan struct{})
			j.stalled <- resume
			select {
			case <-resume:
			case <-s.Context().Done():
				return s.Context().Err()
			}
		}
		return s.insert(ctx)
	})
	s.Cleanup(j.requests.Wait)
	return j
}

func (j *jam) stall(key string) {
	j.requests.Go(func() { post(context.WithValue(j.Context(), stallKey{}, true), j.handler, key, "tea") })
}

// fill takes the places that are left after taken ones, and queues ten times as many requests.
func (j *jam) fill(taken int) {
	for i := range j.Size - 1 - taken {
		j.stall(fmt.Sprint("running ", i))
		<-j.stalled
	}
	for i := range 10 * j.Size {
		j.stall(fmt.Sprint("queued ", i))
	}
}

func (j *jam) answer(key, body string) string {
	w := post(j.Context(), j.handler, key, body)
	if w.Code != http.StatusCreated {
		return fmt.Sprint(w.Code)
	}
	return fmt.Sprint(w.Body, " ", w.Header().Get("Idempotent-Replayed"))
}

// waits sends a request that must stay in the queue until its client leaves.
func (j *jam) waits(key string) {
	ctx, cancel := context.WithTimeout(j.Context(), 100*time.Millisecond)
	defer cancel()
	testdb.Equal(j, key, post(ctx, j.handler, key, "tea").Code, http.StatusServiceUnavailable)
}

var overloadCases = map[string]func(*dbSuite){
	"a finished key does not wait in the queue": func(s *dbSuite) {
		var outcomes sync.Map
		j := s.newJam(idemhttp.Config{LockOnlyBytes: 10, LockOnlyTTL: time.Hour, Options: []pgidem.Option{
			pgidem.WithEncryption(testdb.NewAEAD(s)),
			pgidem.WithObserver(func(_ context.Context, e pgidem.Event) { outcomes.Store(e.Outcome, true) }),
		}})
		j.answer("expired", "tea")
		testdb.Expire(s, s.pool)
		const odd, large = `é\{a,"b}`, "over ten bytes"
		for key, body := range map[string]string{"a": "tea", "b": "mate", odd: "cocoa", "large": large} {
			testdb.Equal(s, key, j.answer(key, body), body+" ")
		}
		j.fill(0)
		Together(300, func(i int) {
			c := [][3]string{
				{"a", "tea", "tea true"},
				{"b", "mate", "mate true"},
				{odd, "cocoa", "cocoa true"},
				{"a", "mate", "409"},
				{"a", large, "409"},
				{"large", large, "409"},
				{"a, a", "tea", "tea true"}, // from a proxy that repeats the header
			}[i%7]
			testdb.Equal(s, c[0], j.answer(c[0], c[1]), c[2])
		})
		for _, outcome := range []pgidem.Outcome{pgidem.OutcomeReplayed, pgidem.OutcomeMismatch, pgidem.OutcomeNoResult} {
			_, seen := outcomes.Load(outcome)
			testdb.Equal(s, string(outcome), seen, true)
		}
		for _, key := range []string{"expired", "running 0", "new", "new, new"} {
			j.waits(key)
		}
		// The connection that is kept free is still there for handlers.
		for range 50 {
			_, err := s.Int(s.Context(), "SELECT 1")
			testdb.Must(s, err)
		}
		testdb.Equal(s, "locks", testdb.Locks(s, s.pool), s.Size-1)
		testdb.Rows(s, s.pool, 5, 5)
	},

	"a key that finishes meanwhile does not wait either": func(s *dbSuite) {
		j := s.newJam(idemhttp.Config{})
		j.stall("slow")
		resume := <-j.stalled
		j.fill(1)
		j.waits("new") // by now the others are in the queue
		retry := make(chan string)
		go func() { retry <- j.answer("slow", "tea") }()
		j.waits("slow")
		close(resume)
		testdb.Equal(s, "the retry", <-retry, "tea true")
	},

	"a read keeps its turn in a long wait for the free connection": func(s *dbSuite) {
		j := s.newJam(idemhttp.Config{})
		j.answer("k", "tea")
		j.fill(0)
		var (
			answered atomic.Bool
			handlers sync.WaitGroup
		)
		defer handlers.Wait()
		defer answered.Store(true)
		served := make(chan error, 1)
		for range 4 {
			handlers.Go(func() {
				for !answered.Load() {
					_, err := s.Int(s.Context(), "SELECT count(pg_sleep(0.2))")
					select {
					case served <- err:
					default:
					}
				}
			})
		}
		testdb.Must(s, <-served) // by now the others wait
		testdb.Equal(s, "the retry", j.answer("k", "tea"), "tea true")
	},

	"a large result does not wait in the queue": func(s *dbSuite) {
		j, large := s.newJam(idemhttp.Config{}), strings.Repeat("tea", 100_000)
		j.answer("k", large)
		j.fill(0)
		Together(30, func(i int) {
			if i%2 == 0 {
				testdb.Equal(s, "it is replayed whole", j.answer("k", large) == large+" true", true)
			} else {
				testdb.Equal(s, "another body", j.answer("k", "mate"), "409")
			}
		})
	},

	"the newest is let in first only while clients give up": func(s *dbSuite) {
		j := s.newJam(idemhttp.Config{})
		j.stall("first")
		resume := <-j.stalled
		for i := range j.Size - 2 {
			j.stall(fmt.Sprint("running ", i))
			<-j.stalled
		}
		committed := func(key string) bool {
			return testdb.Value[bool](s, s.pool, "SELECT count(*) = 1 FROM pgidem.keys WHERE id = pgidem.key_id(operation, $1)", key)
		}
		impatient, giveUp := context.WithCancel(s.Context())
		defer giveUp()
		gaveUp := make(chan struct{})
		for _, key := range []string{"old", "impatient", "middle", "new"} {
			if key == "impatient" {
				go func() { defer close(gaveUp); post(impatient, j.handler, key, "tea") }()
			} else {
				j.stall(key)
			}
			time.Sleep(300 * time.Millisecond) // which makes a backlog
		}
		for _, want := range []string{"old", "new"} {
			close(resume)
			resume = <-j.stalled
			giveUp()
			<-gaveUp
			defer testdb.Eventually(s, want+" has run", func() bool { return committed(want) })
		}
		close(resume)
	},

	"a read on a silent connection keeps no other request in memory": func(s *dbSuite) {
		s, proxy := s.proxied()
		j := s.newJam(idemhttp.Config{})
		defer proxy.Cut()
		j.fill(0)
		testdb.Must(s, s.insert(s.Context())) // so the free connection is open
		proxy.Silence()
		j.stall("reads")
		time.Sleep(100 * time.Millisecond) // by now a read is stuck
		var freed atomic.Int64
		Together(20, func(i int) {
			value := new([100]byte)
			runtime.AddCleanup(value, func(int) { freed.Add(1) }, 0)
			ctx, cancel := context.WithTimeout(context.WithValue(s.Context(), stallKey{}, value), 100*time.Millisecond)
			defer cancel()
			testdb.Equal(s, "status", post(ctx, j.handler, fmt.Sprint(i), "tea").Code, http.StatusServiceUnavailable)
		})
		testdb.Eventually(s, "the later requests are freed", func() bool { runtime.GC(); return freed.Load() == 20 })
	},

	"a handler has a transaction id before any SQL, as the limits say": func(s *dbSuite) {
		j := s.newJam(idemhttp.Config{})
		j.stall("k")
		<-j.stalled
		testdb.Equal(s, "backends with an id", testdb.Value[int](s, s.pool,
			"SELECT count(backend_xid) FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'"), 1)
		testdb.Equal(s, "it is stated", strings.Contains(testdb.File(s, "docs/guarantees.md"), "holds back vacuum"), true)
	},

	"with no queue nothing is read": func(s *dbSuite) {
		s, proxy := s.proxied()
		var spared, whole int64
		for trips, wholePool := range map[*int64]bool{&spared: false, &whole: true} {
			*trips = s.trips(proxy, s.behind(idemhttp.Config{WholePool: wholePool}, func(ctx context.Context) error {
				_, err := s.Int(ctx, "SELECT count(pg_sleep(0.02))")
				return err
			}), true)
		}
		testdb.Equal(s, "round trips", spared, whole)
	},
}
