package pgidem_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestObserver(t *testing.T) {
	t.Parallel()
	proxy, err := pgproxy.Start(testdb.URL(t))
	testdb.Must(t, err)
	t.Cleanup(proxy.Close)
	ctx, pool := t.Context(), testdb.Connect(t, proxy.URL)

	var events []pgidem.Event
	observer := pgidem.WithObserver(func(_ context.Context, event pgidem.Event) { events = append(events, event) })
	saw := func(outcome pgidem.Outcome, operation string, err error) {
		t.Helper()
		if len(events) != 1 || events[0].Outcome != outcome || events[0].Operation != operation || events[0].Duration <= 0 {
			t.Fatalf("events = %+v, want one %s", events, outcome)
		}
		testdb.Is(t, events[0].Err, err)
		events = nil
	}
	call := func(key pgidem.Key, fingerprint string, fn func(context.Context, pgx.Tx) (int64, error), want pgidem.Outcome) {
		t.Helper()
		var err error
		func() {
			defer func() { _ = recover() }()
			_, err = pgidem.Run(ctx, pool, key, []byte(fingerprint), fn, observer)
		}()
		saw(want, key.Operation, err)
	}

	call(pgidem.Key{Operation: "op"}, "", create, pgidem.OutcomeInvalid)
	call(key, "", func(context.Context, pgx.Tx) (int64, error) { panic("boom") }, pgidem.OutcomeRolledBack)
	call(key, "", func(context.Context, pgx.Tx) (int64, error) {
		return 0, fmt.Errorf("a nested call: %w", pgidem.ErrInFlight)
	}, pgidem.OutcomeRolledBack)

	tx := begin(t, pool)
	_, err = pgidem.Do(ctx, tx, key, nil, create, observer)
	saw(pgidem.OutcomeExecuted, key.Operation, err)
	call(key, "", create, pgidem.OutcomeInFlight)
	testdb.Must(t, tx.Commit(ctx))
	call(key, "", create, pgidem.OutcomeReplayed)
	call(key, "other", create, pgidem.OutcomeMismatch)
	testdb.Exec(t, pool, "UPDATE pgidem.keys SET result = 'damaged'")
	call(key, "", create, pgidem.OutcomeError)
	testdb.Exec(t, pool, "UPDATE pgidem.keys SET result = NULL")
	call(key, "", create, pgidem.OutcomeNoResult)

	testdb.Expire(t, pool)
	_, err = pgidem.Purge(ctx, pool, observer)
	testdb.Equal(t, "deleted", events[0].Deleted, 1)
	saw(pgidem.OutcomePurged, "pgidem.purge", err)

	call(key, "", func(context.Context, pgx.Tx) (int64, error) {
		proxy.Filter(func(pgproxy.Message) pgproxy.Action { return pgproxy.CutBefore })
		return 0, nil
	}, pgidem.OutcomeUnknown)
	_, err = pgidem.Purge(ctx, pool, observer)
	saw(pgidem.OutcomeError, "pgidem.purge", err)
}
