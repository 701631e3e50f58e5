//go:build unix

package integration

import (
	"errors"
	"fmt"
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func newPair(t *testing.T) (primary, standby *devdb.Cluster) {
	t.Helper()
	primary = newCluster(t)
	standby, err := primary.Standby(t.Context())
	testdb.Must(t, err)
	t.Cleanup(standby.Close)
	return primary, standby
}

func newSynchronousPair(t *testing.T) (primary, standby *devdb.Cluster) {
	t.Helper()
	primary, standby = newPair(t)
	admin := testdb.Connect(t, primary.URL())
	testdb.Exec(t, admin, "ALTER SYSTEM SET synchronous_standby_names = '*'")
	testdb.Exec(t, admin, "SELECT pg_reload_conf()")
	testdb.Eventually(t, "the standby is synchronous", func() bool {
		return testdb.Value[bool](t, admin, "SELECT count(*) = 1 FROM pg_stat_replication WHERE sync_state = 'sync'")
	})
	return primary, standby
}

// stalled counts the commits that wait for a standby.
func stalled(t testing.TB, db testdb.DB) int {
	t.Helper()
	return testdb.Value[int](t, db, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
}

// failOver stops the primary, and puts the stopped standby in its place.
func (f *fleet) failOver(primary, standby *devdb.Cluster) {
	testdb.Must(f, primary.Stop(f.Context(), "immediate"))
	for _, n := range f.nodes {
		n.proxy.Redirect(fmt.Sprint("127.0.0.1:", standby.Port))
	}
	testdb.Must(f, standby.Start(f.Context()))
	testdb.Must(f, standby.Promote(f.Context()))
	f.admin = testdb.Connect(f.T, standby.URL())
}

func TestSynchronousFailover(t *testing.T) {
	t.Parallel()
	primary, standby := newSynchronousPair(t)
	f := newFullFleet(t, primary.URL())
	stop := f.load(6)
	f.progress(200)

	// The standby goes first, so that commits are waiting for it when the primary dies.
	testdb.Must(t, standby.Stop(t.Context(), "immediate"))
	testdb.Eventually(t, "a commit waits for the standby", func() bool { return stalled(t, f.admin) > 0 })
	f.failOver(primary, standby)

	f.progress(200)
	stop()
	f.verify()
}

func TestAsynchronousFailover(t *testing.T) {
	t.Parallel()
	primary, standby := newPair(t)
	pool, follower := testdb.Connect(t, primary.URL()), testdb.Connect(t, standby.URL())
	replayed := func(value string) bool {
		result, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: value}, nil, create)
		testdb.Must(t, err)
		return result.Replayed
	}
	replayed("replicated")
	testdb.Eventually(t, "the standby has the order", func() bool { return testdb.Value[int](t, follower, "SELECT count(*) FROM orders") == 1 })

	for _, try := range []attempt{throughRun, throughDo, throughMiddleware(t, idemhttp.Config{})} {
		_, err := try(pools{pgx: follower}, "misdirected")
		testdb.Says(t, err, "the server is a standby")
	}

	// A standby refuses SERIALIZABLE, even to prepare a statement.
	strict, key := testdb.WithParam(standby.URL(), "default_transaction_isolation", "serializable"), pgidem.Key{Value: "replicated"}
	onPgx, _, err := pgidem.Lookup[int64](t.Context(), testdb.Connect(t, strict), key)
	onStdlib, _, stdlibErr := idemsql.Lookup[int64](t.Context(), behaviour.OpenSQL(t, "pgx", strict), key)
	onPq, _, pqErr := idemsql.Lookup[int64](t.Context(), behaviour.OpenSQL(t, "postgres", strict), key)
	testdb.Must(t, errors.Join(err, stdlibErr, pqErr))
	testdb.Equal(t, "looked up on the standby", []int64{onPgx.Value, onStdlib.Value, onPq.Value}, []int64{1, 1, 1})

	testdb.Must(t, standby.Stop(t.Context(), "fast"))
	replayed("not replicated")
	testdb.Must(t, primary.Stop(t.Context(), "immediate"))
	testdb.Must(t, standby.Start(t.Context()))
	testdb.Must(t, standby.Promote(t.Context()))

	pool = testdb.Connect(t, standby.URL())
	testdb.Rows(t, pool, 1, 1)
	testdb.Equal(t, "replayed", []bool{replayed("replicated"), replayed("not replicated")}, []bool{true, false})
	testdb.Rows(t, pool, 2, 2)
}
