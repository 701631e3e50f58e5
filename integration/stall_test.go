//go:build unix

package integration

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// A COMMIT that waits for a synchronous standby is already on the primary's disk. If the
// wait is cancelled, retries see it and acknowledge what a failover will lose.

// stallThenFailOver has impatient clients retry while the standby is away, from when a
// commit waits for it until meanwhile returns.
func stallThenFailOver(t *testing.T, program program, meanwhile func(*fleet)) *fleet {
	primary, standby := newSynchronousPair(t)
	f := newFleetOf(t, program, primary.URL(), false)
	stop := f.load(len(f.nodes)*server.PoolSize + 2)
	f.progress(100)

	f.patience.Store(int64(500 * time.Millisecond))
	testdb.Must(t, standby.Stop(t.Context(), "immediate"))
	testdb.Eventually(t, "a commit waits for the standby", func() bool { return stalled(t, f.admin) > 0 })
	meanwhile(f)
	f.failOver(primary, standby)
	f.patience.Store(0)

	f.progress(100)
	stop()
	return f
}

func TestStalledStandby(t *testing.T) {
	t.Parallel()
	var clients sync.WaitGroup
	f := stallThenFailOver(t, fullServer(t), func(f *fleet) {
		// The retry of a key whose commit waits gets a 409 at once. Clients go on hanging up,
		// and the limit is put to the test, only if there are more keys than connections.
		connections := len(f.nodes) * 2 * server.PoolSize
		for range 2 * connections {
			clients.Go(func() { f.retry(f.newKey(), f.nodes...) })
		}
		hangUps, most := f.counts().Unanswered+300, 0
		f.await("many clients have hung up", func() bool {
			most = max(most, stalled(t, f.admin))
			return f.counts().Unanswered >= hangUps
		})
		if t.Logf("%d commits waited at once", most); most > 2*connections {
			t.Errorf("the pools have only %d connections, and may give up as many", connections)
		}
	})
	clients.Wait()
	f.verify()
}

// The test cancels the commits that wait, as a server would that passed on its clients' hang-ups.
func TestCheckerCatchesACancelledCommit(t *testing.T) {
	t.Parallel()
	found := stallThenFailOver(t, program{path: os.Args[0]}, func(f *fleet) {
		key := f.newKey()
		f.await("a key is acknowledged without the standby", func() bool {
			testdb.Exec(t, f.admin, "SELECT pg_cancel_backend(pid) "+serverBackends+" AND wait_event = 'SyncRep'")
			return f.post(anyOf(f.nodes), key, "").Status == http.StatusCreated
		})
		// If the failover loses an order that was charged for, the provider refuses its key for ever.
		f.persistence.Store(int64(5 * time.Second))
	}).check()
	if t.Logf("%+v", found); found.Lost == 0 {
		t.Error("no acknowledged order was found lost")
	}
}

// An entry makes one call, and returns the library's error.
type entry func(ctx context.Context, db pools, key string) error

func callRun(ctx context.Context, db pools, key string) error {
	_, err := pgidem.Run(ctx, db.pgx, pgidem.Key{Value: key}, nil, create)
	return err
}

func callRunSQL(ctx context.Context, db pools, key string) error {
	_, err := idemsql.Run(ctx, db.sql, pgidem.Key{Value: key}, nil, createSQL)
	return err
}

func callHandler(build handlerBuilder) entry {
	return func(ctx context.Context, db pools, key string) (problem error) {
		handler, err := build(db, idemhttp.Config{
			Scope: idemhttp.SingleTenant, Logger: slog.New(slog.DiscardHandler),
			WriteProblem: func(_ http.ResponseWriter, _ *http.Request, p idemhttp.Problem) { problem = p.Err },
		})
		if err != nil {
			return err
		}
		r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil)
		r.Header.Set("Idempotency-Key", key)
		handler.ServeHTTP(httptest.NewRecorder(), r)
		return problem
	}
}

func TestStalledCommitIsNeverCancelled(t *testing.T) {
	t.Parallel()
	primary, standby := newSynchronousPair(t)
	admin, proxy := testdb.Connect(t, primary.URL()), newProxy(t, primary.URL())
	direct := connectBoth(t, primary.URL(), "retry")
	testdb.Must(t, standby.Stop(t.Context(), "immediate"))

	// stall returns once call's COMMIT waits.
	stall := func(ctx context.Context, call entry, key string) (pools, chan error) {
		db, done := connectBoth(t, proxy.URL, key), make(chan error, 1)
		go func() { done <- call(ctx, db, key) }()
		testdb.Eventually(t, "the commit waits for the standby", func() bool {
			return testdb.Value[bool](t, admin, "SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND application_name = $1", key)
		})
		return db, done
	}

	// pgx sends a cancel request for a connection that breaks, and the proxy passes it on.
	_, done := stall(t.Context(), func(ctx context.Context, db pools, _ string) error {
		return pgx.BeginFunc(ctx, db.pgx, func(tx pgx.Tx) error { _, err := create(ctx, tx); return err })
	}, "plain")
	proxy.Cut()
	if err := <-done; err == nil {
		t.Error("a commit succeeded on a connection that was cut")
	}
	testdb.Eventually(t, "a plain transaction has stopped waiting", func() bool { return stalled(t, admin) == 0 })

	calls := map[string]entry{
		"Run": callRun, "middleware": callHandler(behindMiddleware),
		"idemsql.Run": callRunSQL, "MiddlewareSQL": callHandler(behindMiddlewareSQL),
	}
	// interruptAll stalls a commit of each call, and then interrupts them together.
	interruptAll := func(ctx context.Context, suffix string, interrupt func()) {
		stalls := map[chan error]pools{}
		for name, call := range calls {
			db, done := stall(ctx, call, name+suffix)
			stalls[done] = db
		}
		interrupt()
		for done, db := range stalls {
			testdb.Is(t, <-done, pgidem.ErrOutcomeUnknown)
			db.awaitClosed(t)
		}
	}
	interruptAll(t.Context(), "-cut", proxy.Cut)
	ctx, cancel := context.WithCancel(t.Context())
	interruptAll(ctx, "-cancelled", cancel)
	retryAll := func(retry func(call entry, key string)) {
		for name, call := range calls {
			retry(call, name+"-cut")
			retry(call, name+"-cancelled")
		}
	}
	retryAll(func(call entry, key string) { testdb.Is(t, call(t.Context(), direct, key), pgidem.ErrInFlight) })
	testdb.Equal(t, "commits that still wait", stalled(t, admin), 2*len(calls))

	testdb.Must(t, standby.Start(t.Context()))
	retryAll(func(call entry, key string) {
		testdb.Eventually(t, key+" replays", func() bool { return call(t.Context(), direct, key) == nil })
	})
	testdb.Rows(t, admin, 2*len(calls)+1, 2*len(calls))
}

// A backend that waits for the standby outlives its connection.
func TestOnceACommitIsGivenUpTheNextOnesWait(t *testing.T) {
	t.Parallel()
	primary, standby := newSynchronousPair(t)
	admin, db := testdb.Connect(t, primary.URL()), connectBoth(t, primary.URL(), "stalled")
	testdb.Must(t, standby.Stop(t.Context(), "immediate"))
	var done [2]chan error
	for i := range done {
		ctx, cancel := context.WithCancel(t.Context())
		done[i] = make(chan error, 1)
		go func() { done[i] <- callRun(ctx, db, testdb.Name()) }()
		testdb.Eventually(t, "the commit waits for the standby", func() bool { return stalled(t, admin) == i+1 })
		cancel()
		select {
		case err := <-done[i]:
			testdb.Is(t, err, pgidem.ErrOutcomeUnknown)
			testdb.Equal(t, "the commit that is given up", i, 0)
		case <-time.After(12 * time.Second):
			testdb.Equal(t, "the commit that waits", i, 1)
		}
	}
	testdb.Must(t, standby.Start(t.Context()))
	testdb.Is(t, <-done[1], nil)
}
