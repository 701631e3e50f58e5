package pgidem_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

func TestRoundTripsAndCommits(t *testing.T) {
	t.Parallel()
	proxy, err := pgproxy.Start(testdb.URL(t))
	testdb.Must(t, err)
	t.Cleanup(proxy.Close)
	pool := testdb.Connect(t, proxy.URL, testdb.Conns(1), testdb.NoPing)

	inTx := func(fn func(context.Context, pgx.Tx) (int64, error)) {
		testdb.Must(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
			_, err := fn(t.Context(), tx)
			return err
		}))
	}
	do := func(value string) {
		inTx(func(ctx context.Context, tx pgx.Tx) (int64, error) {
			_, err := pgidem.Do(ctx, tx, pgidem.Key{Value: value}, nil, create)
			return 0, err
		})
	}
	do("warm")
	do("warm")
	run(t, pool, pgidem.Key{Value: "warm"})
	run(t, pool, key)

	for _, c := range []struct {
		name           string
		call           func()
		trips, commits int64
	}{
		{"plain", func() { inTx(create) }, 3, 1},
		{"Run", func() { run(t, pool, pgidem.Key{Value: "run"}) }, 3, 1},
		{"Run, replay", func() { run(t, pool, pgidem.Key{Value: "run"}) }, 2, 0},
		{"Do", func() { do("do") }, 5, 1},
		{"Do, replay", func() { do("do") }, 4, 1},
	} {
		trips, commits := proxy.RoundTrips(), proxy.Commits()
		c.call()
		testdb.Equal(t, c.name+": round trips", proxy.RoundTrips()-trips, c.trips)
		testdb.Equal(t, c.name+": commits", proxy.Commits()-commits, c.commits)
	}
}

// A transaction that has no id has written no WAL.
func TestReplayWritesNothing(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	run(t, pool, key)
	tx := begin(t, pool)
	_, err := pgidem.Do(t.Context(), tx, key, nil, create)
	testdb.Must(t, err)
	testdb.Equal(t, "no transaction id", testdb.Value[bool](t, tx, "SELECT pg_current_xact_id_if_assigned() IS NULL"), true)
}

func TestSerializableAbortsNoDistinctKeys(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, testdb.Conns(32), testdb.Setting("default_transaction_isolation", "serializable"))
	for _, table := range []string{"empty", "full"} {
		// Through Do, because Run would hide an abort in the claim.
		behaviour.Together(32, func(client int) {
			for i := range 30 {
				testdb.Is(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
					_, err := pgidem.Do(t.Context(), tx, pgidem.Key{Value: fmt.Sprint(table, client, "/", i)}, nil, create)
					return err
				}), nil)
			}
		})
		fill(t, pool, 20_000, time.Hour)
	}
}

func TestIsolation(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable} {
		result, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: string(level)}, nil,
			func(_ context.Context, tx pgx.Tx) (pgx.TxIsoLevel, error) {
				return testdb.Value[pgx.TxIsoLevel](t, tx, "SHOW transaction_isolation"), nil
			}, pgidem.WithIsolation(level))
		testdb.Must(t, err)
		testdb.Equal(t, "level", result.Value, level)
	}
}

func TestWaitersLeaveThePoolFree(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, testdb.Conns(4))
	holder := begin(t, pool)
	first, err := pgidem.Do(t.Context(), holder, key, nil, create)
	testdb.Must(t, err)

	behaviour.Together(101, func(i int) {
		if i > 0 {
			testdb.Equal(t, "order", run(t, pool, key, pgidem.WithWait(time.Minute)).Value, first.Value)
			return
		}
		testdb.Eventually(t, "the waiters are polling", func() bool { return pool.Stat().AcquireCount() > 300 })
		for i := range 10 {
			run(t, pool, pgidem.Key{Value: fmt.Sprint("other", i)})
		}
		testdb.Is(t, holder.Commit(t.Context()), nil)
	})
	testdb.Rows(t, pool, 11, 11)
}

func TestTwoKeysOnOneLock(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	row := record.Key(key).Row(nil)
	lock := row.LockID()
	// Another key's attempt, with this key's lock id.
	collide := func() pgx.Tx {
		tx := begin(t, pool)
		testdb.Equal(t, "outcome", testdb.Value[string](t, tx,
			"SELECT outcome FROM pgidem.claim('acme', gen_random_uuid(), $1, 'op', 'other', 'f', '1 day', 0)", lock), "claimed")
		return tx
	}

	tx := collide()
	_, err := pgidem.Run(t.Context(), pool, key, nil, create)
	testdb.Is(t, err, pgidem.ErrInFlight)
	testdb.Must(t, tx.Commit(t.Context()))
	testdb.Equal(t, "Replayed", run(t, pool, key).Replayed, false)

	collide()
	testdb.Equal(t, "Replayed", run(t, pool, key).Replayed, true)
}

// The winner commits after the claim's statement has begun, and before it has the lock.
func TestCommitJustBeforeTheLock(t *testing.T) {
	t.Parallel()
	for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable} {
		pool := testdb.New(t)
		winner, gate := begin(t, pool), begin(t, pool)
		first, err := pgidem.Do(t.Context(), winner, key, nil, create)
		testdb.Must(t, err)
		// The claim calls limit_idle first, so that is where the gate goes.
		testdb.Exec(t, pool, `CREATE OR REPLACE FUNCTION pgidem.limit_idle(milliseconds integer) RETURNS text
			LANGUAGE sql AS 'SELECT pg_advisory_xact_lock(0, 0)::text'`)
		testdb.Exec(t, gate, "SELECT pg_advisory_xact_lock(0, 0)")
		behaviour.Together(2, func(i int) {
			if i == 0 {
				testdb.AwaitBlocked(t, pool)
				testdb.Is(t, winner.Commit(t.Context()), nil)
				testdb.Is(t, gate.Commit(t.Context()), nil)
				return
			}
			first.Replayed = true
			testdb.Equal(t, string(level), run(t, pool, key, pgidem.WithIsolation(level)), first)
		})
	}
}

func TestRefusedCommitIsNotUnknown(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	testdb.Exec(t, pool, "ALTER TABLE orders ADD UNIQUE (item) DEFERRABLE INITIALLY DEFERRED")
	run(t, pool, pgidem.Key{Value: "first"})
	_, err := pgidem.Run(t.Context(), pool, key, nil, create)
	if behaviour.SQLState(err) != "23505" || errors.Is(err, pgidem.ErrOutcomeUnknown) {
		t.Errorf("error = %v, want a plain unique violation", err)
	}
	testdb.Rows(t, pool, 1, 1)
}

func TestIdleTimeoutSetting(t *testing.T) {
	t.Parallel()
	const name = "idle_in_transaction_session_timeout"
	connString := testdb.URL(t)
	show := func(_ context.Context, tx pgx.Tx) (string, error) {
		return testdb.Value[string](t, tx, "SHOW "+name), nil
	}
	for _, c := range []struct {
		server, want string
		opts         []pgidem.Option
	}{
		{server: "0", want: "1min"},
		{server: "2d", want: "1min"},
		{server: "59999ms", want: "59999ms"},
		{server: "1h", want: "30s", opts: []pgidem.Option{pgidem.WithIdleTimeout(30 * time.Second)}},
		{server: "0", want: "0", opts: []pgidem.Option{pgidem.WithIdleTimeout(0)}},
	} {
		pool := testdb.Connect(t, connString, testdb.Conns(1), testdb.Setting(name, c.server))
		result, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: testdb.Name()}, nil, show, c.opts...)
		testdb.Must(t, err)
		testdb.Equal(t, "in Run", result.Value, c.want)
		result, err = pgidem.Do(t.Context(), begin(t, pool), pgidem.Key{Value: testdb.Name()}, nil, show)
		testdb.Must(t, err)
		testdb.Equal(t, "in a later Do", result.Value, c.server)
	}
}
