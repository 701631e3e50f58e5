//go:build unix

package integration

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"pgregory.net/rapid"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

type record struct {
	order       int64
	fingerprint string
	expired     bool
}

// modelTx is a transaction and what the model knows of it.
type modelTx struct {
	tx            pgx.Tx
	snapshot, own map[string]record
	orders        []int64
	overlapped    bool
	// Do takes the advisory lock of a key that it runs. A batch takes none, but locks the
	// row of every key that it meets.
	advisory, rowLocks map[string]bool
}

func (tx *modelTx) owns(key string) bool { return tx.own[key] != record{} }

func (tx *modelTx) keep(key string, r record) {
	tx.own[key], tx.orders = r, append(tx.orders, r.order)
}

// model keeps in memory what the database should hold.
type model struct {
	pool      *pgxpool.Pool
	level     pgx.TxIsoLevel
	committed map[string]record
	orders    []int64
	open      []*modelTx
	outcomes  map[string]int
}

func TestModel(t *testing.T) {
	t.Parallel()
	for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable} {
		t.Run(string(level), func(t *testing.T) {
			t.Parallel()
			// A wait that the model does not expect would otherwise never end.
			pool, outcomes := testdb.New(t, testdb.Setting("lock_timeout", "10s")), map[string]int{}
			testdb.Enlarge(t, pool)
			rapid.Check(t, func(rt *rapid.T) {
				testdb.Exec(t, pool, "DELETE FROM orders; DELETE FROM pgidem.keys")
				m := &model{pool: pool, level: level, committed: map[string]record{}, outcomes: outcomes}
				defer func() {
					for len(m.open) > 0 {
						m.end(rt, m.open[0], false)
					}
				}()
				rt.Repeat(map[string]func(*rapid.T){
					"begin": m.begin, "do": m.do, "do again": m.do, "batch": m.batch, "batch again": m.batch,
					"run": m.run, "expire": m.expire, "purge": m.purge,
					"end": func(rt *rapid.T) { m.end(rt, m.pick(rt), rapid.Bool().Draw(rt, "commit")) },
					"":    m.compare,
				})
			})
			t.Log(outcomes)
			for _, outcome := range []string{
				"ran", "failed", "replayed", "mismatch", "in flight", "batch failed", "batch in flight",
				"item ran", "item replayed", "item repeated", "item mismatch", "item invalid",
			} {
				if outcomes[outcome] == 0 {
					t.Errorf("no sequence reached %q", outcome)
				}
			}
		})
	}
}

func must(t *rapid.T, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

func (m *model) newTx() *modelTx {
	tx := &modelTx{
		snapshot: maps.Clone(m.committed), own: map[string]record{}, overlapped: len(m.open) > 0,
		advisory: map[string]bool{}, rowLocks: map[string]bool{},
	}
	for _, other := range m.open {
		other.overlapped = true
	}
	return tx
}

func (m *model) begin(t *rapid.T) {
	if len(m.open) == 2 {
		t.Skip()
	}
	tx := m.newTx()
	var err error
	tx.tx, err = m.pool.BeginTx(t.Context(), pgx.TxOptions{BeginQuery: "BEGIN ISOLATION LEVEL " + string(m.level) + "; SELECT 1"})
	must(t, err)
	m.open = append(m.open, tx)
}

func (m *model) pick(t *rapid.T) *modelTx {
	if len(m.open) == 0 {
		t.Skip()
	}
	return m.open[rapid.IntRange(0, len(m.open)-1).Draw(t, "tx")]
}

// mayAbort is true where Postgres is free to pick a transaction to abort.
func (m *model) mayAbort(tx *modelTx, err error) bool {
	return m.level == pgx.Serializable && tx.overlapped && behaviour.SQLState(err) == "40001"
}

func (m *model) end(t *rapid.T, tx *modelTx, commit bool) {
	m.open = slices.DeleteFunc(m.open, func(other *modelTx) bool { return other == tx })
	if !commit {
		must(t, tx.tx.Rollback(context.Background()))
	} else if err := tx.tx.Commit(t.Context()); !m.mayAbort(tx, err) {
		must(t, err)
		m.apply(tx)
	}
}

func (m *model) apply(tx *modelTx) {
	maps.Copy(m.committed, tx.own)
	m.orders = append(m.orders, tx.orders...)
}

// other reports whether that is true of an open transaction other than tx.
func (m *model) other(tx *modelTx, that func(*modelTx) bool) bool {
	return slices.ContainsFunc(m.open, func(other *modelTx) bool { return other != tx && that(other) })
}

func (m *model) held(key string) bool {
	return m.other(nil, func(tx *modelTx) bool { return tx.owns(key) })
}

func (m *model) rowLocked(key string) bool {
	return m.other(nil, func(tx *modelTx) bool { return tx.owns(key) || tx.rowLocks[key] })
}

// blocks reports whether a call has to wait, because no advisory lock warns it off.
func (m *model) blocks(tx *modelTx, key string) bool {
	return m.other(tx, func(other *modelTx) bool { return other.owns(key) && !other.advisory[key] })
}

// predict is the specification of a call.
func (m *model) predict(tx *modelTx, key, fingerprint string) (outcome string, order int64) {
	visible := m.committed[key]
	switch {
	case tx.owns(key):
		visible = tx.own[key]
	case m.blocks(tx, key):
		return "in flight", 0
	case m.level == pgx.ReadCommitted:
	case m.held(key):
		visible = tx.snapshot[key]
	case visible != record{} && visible != tx.snapshot[key]:
		return "40001", 0
	}
	switch live := visible != (record{}) && !visible.expired; {
	case live && visible.fingerprint == fingerprint:
		return "replayed", visible.order
	case live:
		return "mismatch", 0
	case m.held(key) && !tx.owns(key):
		return "in flight", 0
	}
	return "ran", 0
}

var (
	errFailed = errors.New("failed")

	randomFingerprint = rapid.SampledFrom([]string{"x", "x", "y"})
	randomTTL         = rapid.SampledFrom([]time.Duration{time.Hour, time.Hour, time.Microsecond})
	randomFailure     = rapid.SampledFrom([]bool{false, false, true})
)

// call makes a random call, in tx.tx or else through Run, and compares it with the model.
func (m *model) call(t *rapid.T, tx *modelTx) (aborted bool) {
	key := pgidem.Key{Value: rapid.SampledFrom([]string{"a", "b"}).Draw(t, "key")}
	fingerprint, ttl, fails := randomFingerprint.Draw(t, "fingerprint"), randomTTL.Draw(t, "ttl"), randomFailure.Draw(t, "fails")
	want, wantOrder := m.predict(tx, key.Value, fingerprint)
	opts := []pgidem.Option{pgidem.WithTTL(ttl)}
	if m.blocks(tx, key.Value) {
		opts = append(opts, pgidem.WithWait(time.Millisecond))
	}

	ran := false
	fn := func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
		if id, err = create(ctx, tx); err == nil && fails {
			err = errFailed
		}
		ran, wantOrder = true, id
		return id, err
	}
	var (
		result pgidem.Result[int64]
		err    error
	)
	if tx.tx != nil {
		result, err = pgidem.Do(t.Context(), tx.tx, key, []byte(fingerprint), fn, opts...)
	} else {
		result, err = pgidem.Run(t.Context(), m.pool, key, []byte(fingerprint), fn, append(opts, pgidem.WithIsolation(m.level))...)
	}
	if m.mayAbort(tx, err) {
		m.outcomes["aborted"]++
		return true
	}

	got := outcomeOf(result, err)
	if ran != (want == "ran") {
		t.Fatalf("fn ran: %v, and the outcome is %s with order %d; want %s", ran, got, result.Value, want)
	}
	if want == "ran" && fails {
		want, wantOrder = "failed", 0
	}
	if got != want || result.Value != wantOrder {
		t.Fatalf("got %s with order %d, want %s with order %d", got, result.Value, want, wantOrder)
	}
	if m.outcomes[got]++; got == "ran" {
		tx.keep(key.Value, record{result.Value, fingerprint, ttl < time.Hour})
		tx.advisory[key.Value] = true
	}
	return false
}

func outcomeOf(result pgidem.Result[int64], err error) string {
	switch {
	case result.Replayed:
		return "replayed"
	case err == nil:
		return "ran"
	case errors.Is(err, pgidem.ErrMismatch):
		return "mismatch"
	case errors.Is(err, pgidem.ErrInvalidKey):
		return "invalid"
	case errors.Is(err, pgidem.ErrInFlight):
		return "in flight"
	case behaviour.SQLState(err) == "40001":
		return "40001"
	}
	return err.Error()
}

func (m *model) do(t *rapid.T) {
	if tx := m.pick(t); m.call(t, tx) {
		m.end(t, tx, false)
	}
}

func (m *model) run(t *rapid.T) {
	if tx := m.newTx(); !m.call(t, tx) {
		m.apply(tx)
	}
}

func (m *model) expire(t *rapid.T) {
	m.newTx()
	for key, r := range m.committed {
		if !r.expired && !m.rowLocked(key) {
			_, err := m.pool.Exec(t.Context(), "UPDATE pgidem.keys SET expires_at = now() WHERE key = $1", key)
			must(t, err)
			m.committed[key] = record{r.order, r.fingerprint, true}
		}
	}
}

func (m *model) purge(t *rapid.T) {
	before := len(m.committed)
	maps.DeleteFunc(m.committed, func(key string, r record) bool { return r.expired && !m.rowLocked(key) })
	deleted, err := pgidem.Purge(t.Context(), m.pool)
	if want := int64(before - len(m.committed)); err != nil || deleted != want {
		t.Fatalf("purged %d rows, want %d: %v", deleted, want, err)
	}
}

func (m *model) compare(t *rapid.T) {
	var (
		orders  []int64
		records []string
		want    []string
	)
	must(t, m.pool.QueryRow(t.Context(), `SELECT ARRAY(SELECT id FROM orders ORDER BY id),
		ARRAY(SELECT key || convert_from(substr(result, 2), 'UTF8') FROM pgidem.keys ORDER BY key)`).Scan(&orders, &records))
	for _, key := range slices.Sorted(maps.Keys(m.committed)) {
		want = append(want, fmt.Sprint(key, m.committed[key].order))
	}
	if slices.Sort(m.orders); !slices.Equal(orders, m.orders) || !slices.Equal(records, want) {
		t.Fatalf("the database has %v and %v, the model %v and %v", orders, records, m.orders, want)
	}
}
