package pgidem_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func numbered(prefix string, n int) []pgidem.Item {
	items := make([]pgidem.Item, n)
	for i := range items {
		items[i].Key = pgidem.Key{Value: prefix + strconv.Itoa(i)}
	}
	return items
}

func indexes(_ context.Context, _ pgx.Tx, fresh []int) ([]int, error) { return fresh, nil }

func TestBatchCostsTheSameAtAnySize(t *testing.T) {
	t.Parallel()
	proxy, err := pgproxy.Start(testdb.URL(t))
	testdb.Must(t, err)
	t.Cleanup(proxy.Close)
	tx := begin(t, testdb.Connect(t, proxy.URL))
	for i, n := range []int{1, 2, 10_000} {
		// The proxy would count a long request that is answered meanwhile as two, so
		// this counts the ends of pipelines.
		trips := 0
		proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
			if m.FromClient && (m.Bytes[0] == 'S' || m.Bytes[0] == 'Q') {
				trips++
			}
			return pgproxy.Pass
		})
		results, err := pgidem.DoBatch(t.Context(), tx, numbered("", n), indexes)
		proxy.Filter(nil)
		testdb.Must(t, err)
		testdb.Equal(t, "last value", results[n-1].Value, n-1)
		if i > 0 { // the first prepares its statements
			testdb.Equal(t, "round trips", trips, 2)
		}
		testdb.Equal(t, "subtransactions", testdb.Value[int](t, tx, "SELECT count(DISTINCT xmin::text) FROM pgidem.keys"), i+1)
	}
	if locks := testdb.Value[int](t, tx, "SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid()"); locks > 20 {
		t.Errorf("the transaction holds %d locks", locks)
	}
}

func TestBatchOptions(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	var outcomes []pgidem.Outcome
	opts := []pgidem.Option{pgidem.WithEncryption(testdb.NewAEAD(t)), pgidem.WithObserver(func(_ context.Context, e pgidem.Event) { outcomes = append(outcomes, e.Outcome) })}
	tx, items := begin(t, pool), []pgidem.Item{{Key: key}, {Key: key}, {Key: key, Fingerprint: []byte("other")}, {}}

	_, err := pgidem.DoBatch(t.Context(), tx, items[:1], func(context.Context, pgx.Tx, []int) ([]int, error) { return nil, errors.New("failed") }, opts...)
	testdb.Says(t, err, "failed")
	_, err = pgidem.DoBatch(t.Context(), tx, items, indexes, opts...)
	testdb.Must(t, errors.Join(err, tx.Commit(t.Context())))
	testdb.Equal(t, "outcomes", outcomes, []pgidem.Outcome{"rolled_back", "executed", "replayed", "mismatch", "invalid"})
	testdb.Equal(t, "format", testdb.Value[int](t, pool, "SELECT get_byte(result, 0) FROM pgidem.keys"), 2)
	testdb.Equal(t, "Replayed", run(t, pool, key, opts...).Replayed, true)

	_, err = pgidem.DoBatch[int](t.Context(), begin(t, pool), items, nil)
	testdb.Says(t, err, "fn is nil")
	_, err = pgidem.DoBatch(t.Context(), nil, items, indexes)
	testdb.Says(t, err, "tx is nil")
}

func TestSerializableAbortsNoDistinctBatches(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, testdb.Setting("default_transaction_isolation", "serializable"))
	behaviour.Together(8, func(client int) {
		for i := range 10 {
			testdb.Is(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
				_, err := pgidem.DoBatch(t.Context(), tx, numbered(fmt.Sprint(client, "/", i, "/"), 20), indexes)
				return err
			}), nil)
		}
	})
}
