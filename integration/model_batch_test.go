//go:build unix

package integration

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"pgregory.net/rapid"

	"github.com/pgidem/idempotency/pgidem"
)

// A prediction is what becomes of one item.
type prediction struct {
	outcome string
	order   int64
}

// predictBatch is the specification of a batch. If there are refusals, the whole call
// fails with one of them: that of the key which Postgres reaches first.
func (m *model) predictBatch(tx *modelTx, items []pgidem.Item) (each []prediction, fresh []int, refusals []string) {
	for i, item := range items {
		key, fingerprint := item.Key.Value, string(item.Fingerprint)
		outcome, order := m.predict(tx, key, fingerprint)
		leader := slices.IndexFunc(fresh, func(j int) bool { return items[j].Key == item.Key })
		switch {
		case key == "":
			outcome = "invalid"
		case m.other(tx, func(other *modelTx) bool { return other.owns(key) || other.rowLocks[key] }):
			refusals = append(refusals, "in flight")
		case outcome == "40001":
			refusals = append(refusals, outcome)
		case leader >= 0 && string(items[fresh[leader]].Fingerprint) == fingerprint:
			outcome = "repeated"
		case leader >= 0:
			outcome = "mismatch"
		case outcome == "ran":
			fresh = append(fresh, i)
		}
		each = append(each, prediction{outcome, order})
	}
	return each, fresh, refusals
}

var randomItem = rapid.Custom(func(t *rapid.T) pgidem.Item {
	return pgidem.Item{
		Key:         pgidem.Key{Value: rapid.SampledFrom([]string{"a", "b", "a", "b", ""}).Draw(t, "key")},
		Fingerprint: []byte(randomFingerprint.Draw(t, "fingerprint")),
	}
})

// batch makes a random DoBatch in an open transaction, and compares it with the model.
func (m *model) batch(t *rapid.T) {
	tx := m.pick(t)
	items := rapid.SliceOfN(randomItem, 0, 5).Draw(t, "items")
	ttl, fails := randomTTL.Draw(t, "ttl"), randomFailure.Draw(t, "fails")
	want, wantFresh, refusals := m.predictBatch(tx, items)
	opts := []pgidem.Option{pgidem.WithTTL(ttl)}
	if slices.Contains(refusals, "in flight") {
		opts = append(opts, pgidem.WithWait(time.Millisecond))
	}

	var (
		calls  [][]int
		orders = map[string]int64{}
	)
	results, err := pgidem.DoBatch(t.Context(), tx.tx, items, func(ctx context.Context, tx pgx.Tx, fresh []int) (ids []int64, err error) {
		calls = append(calls, slices.Clone(fresh))
		for _, i := range fresh {
			id, err := create(ctx, tx)
			if err != nil {
				return nil, err
			}
			orders[items[i].Key.Value], ids = id, append(ids, id)
		}
		if fails {
			return nil, errFailed
		}
		return ids, nil
	}, opts...)
	if m.mayAbort(tx, err) {
		m.outcomes["aborted"]++
		m.end(t, tx, false)
		return
	}

	var wantCalls [][]int
	if refusals == nil && wantFresh != nil {
		if wantCalls = [][]int{wantFresh}; fails {
			refusals = []string{"failed"}
		}
	}
	if !slices.EqualFunc(calls, wantCalls, slices.Equal) {
		t.Fatalf("fn got %v, want %v; error: %v", calls, wantCalls, err)
	}
	if refusals != nil {
		got := outcomeOf(pgidem.Result[int64]{}, err)
		if !slices.Contains(refusals, got) || results != nil {
			t.Fatalf("got %s with %v, want one of %q", got, results, refusals)
		}
		m.outcomes["batch "+got]++
		return
	}
	must(t, err)

	var got []prediction
	for i, result := range results {
		got = append(got, prediction{outcomeOf(result.Result, result.Err), result.Value})
		m.outcomes["item "+want[i].outcome]++
		switch order := orders[items[i].Key.Value]; want[i].outcome {
		case "ran":
			want[i].order = order
		case "repeated":
			want[i] = prediction{"replayed", order}
		}
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
	for _, i := range wantFresh {
		tx.keep(items[i].Key.Value, record{want[i].order, string(items[i].Fingerprint), ttl < time.Hour})
	}
	// A batch with nothing to do is rolled back, and its locks go with it.
	for _, item := range items {
		if wantFresh != nil && item.Key.Value != "" {
			tx.rowLocks[item.Key.Value] = true
		}
	}
}
