//go:build unix

package integration

import (
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/internal/testdb"
)

// findings are all zero if the guarantee held.
type findings struct {
	// Duplicates are orders beyond a key's first.
	Duplicates int
	// Lost are keys whose success names no order of that key, or is not the stored one.
	Lost int
	// Stuck are keys that never succeeded.
	Stuck int
	// Differing are successes that are not their key's first, byte for byte.
	Differing int
	// Unexpected are answers other than a success, "in flight" and "unavailable".
	Unexpected                             int
	RecordsWithNoOrder, OrdersWithNoRecord int
	// BadCharges are orders with steps that were not charged for and paid exactly once, and charges for no such order.
	BadCharges int
	// LostRefusals were answered, and what they wrote is gone.
	LostRefusals int
	// StrayHooks ran without a commit, or again. MissedHooks had not run when their client was answered.
	StrayHooks, MissedHooks int
	Leaks                   leaks
}

type leaks struct{ Locks, Transactions, Connections, Goroutines, Files int }

// check is the one checker. Call it when no request is in progress.
func (f *fleet) check() (found findings) {
	orders, records := f.column("SELECT item, id::text FROM orders"), f.records()
	for key, ids := range orders {
		if found.Duplicates += len(ids) - 1; records[key] == nil {
			found.OrdersWithNoRecord++
		}
	}
	for key := range records {
		if orders[key] == nil {
			found.RecordsWithNoOrder++
		}
	}
	for key, body := range f.seen {
		id, _, _ := strings.Cut(body, " ")
		switch {
		case body == "":
			found.Stuck++
		case !slices.Contains(orders[key], id) || records[key] == nil || !strings.HasSuffix(records[key][0], body):
			found.Lost++
		}
	}
	found.Differing, found.Unexpected = f.differing, f.counts().Other
	found.BadCharges = f.badCharges(orders)
	f.checkHooks(&found, records)

	// Closing takes a moment, and pgx gives a broken connection up to 15 seconds.
	f.client.CloseIdleConnections()
	for deadline := time.Now().Add(hopeless); ; time.Sleep(10 * time.Millisecond) {
		if found.Leaks = f.leaks(); found.Leaks == (leaks{}) || time.Now().After(deadline) {
			return found
		}
	}
}

func (f *fleet) checkHooks(found *findings, records map[string][]string) {
	refusals := f.column("SELECT nonce, '' FROM refusals")
	for _, nonce := range f.refused {
		if refusals[nonce] == nil {
			found.LostRefusals++
		}
	}
	lines, err := os.ReadFile(f.hookFile)
	testdb.Must(f, err)
	ran := map[string]bool{}
	for line := range strings.Lines(string(lines)) {
		line = strings.TrimSuffix(line, "\n")
		key, body, _ := strings.Cut(line, " ")
		committed := key == server.Refusal && refusals[body] != nil || records[key] != nil && strings.HasSuffix(records[key][0], body)
		if !committed || ran[line] {
			found.StrayHooks++
		}
		ran[line] = true
	}
	for _, line := range f.hooked {
		if !ran[line] {
			found.MissedHooks++
		}
	}
}

// records returns the stored results by key, without their seals. A row whose key no client has sent is under its id.
func (f *fleet) records() map[string][]string {
	var (
		key, scope, operation string
		result                []byte
	)
	records := map[string][]string{}
	rows, _ := f.admin.Query(f.Context(), `SELECT coalesce(sent.key, id::text), scope, k.operation, result FROM pgidem.keys k LEFT JOIN (
		SELECT key, pgidem.key_id(operation, key) AS id FROM unnest($1::text[]) key, (SELECT DISTINCT operation FROM pgidem.keys) o) sent USING (id)`,
		slices.Collect(maps.Keys(f.seen)))
	_, err := pgx.ForEachRow(rows, []any{&key, &scope, &operation, &result}, func() error {
		if len(result) > 0 && result[0] == 3 {
			result = testdb.Unseal(f, scope, operation, key, result)
		}
		records[key] = append(records[key], string(result))
		return nil
	})
	testdb.Must(f, err)
	return records
}

func (f *fleet) column(sql string) map[string][]string {
	f.admin.Reset() // a fault may have ended its connections
	var key, value string
	values := map[string][]string{}
	rows, _ := f.admin.Query(f.Context(), sql)
	_, err := pgx.ForEachRow(rows, []any{&key, &value}, func() error {
		values[key] = append(values[key], value)
		return nil
	})
	testdb.Must(f, err)
	return values
}

const serverBackends = "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'server'"

func (f *fleet) leaks() (found leaks) {
	found.Locks = testdb.Locks(f, f.admin)
	found.Transactions = testdb.Value[int](f, f.admin, "SELECT count(*) "+serverBackends+" AND state <> 'idle'")
	unpooled := testdb.Value[int](f, f.admin, "SELECT count(*) "+serverBackends)
	for _, n := range f.nodes {
		stats := f.stats(n.addr())
		unpooled -= stats.Conns
		found.Connections += stats.Acquired
		found.Goroutines += max(0, stats.Goroutines-n.goroutines)
		files, err := os.ReadDir(n.config.TempDir)
		testdb.Must(f, err)
		found.Files += len(files) + testdb.OpenFiles(n.cmd.Process.Pid, n.config.TempDir)
	}
	found.Connections += max(0, unpooled)
	return found
}

// verify fails the test unless the guarantee held.
func (f *fleet) verify() {
	f.Helper()
	found := f.check()
	f.report(found)
	for _, n := range f.nodes {
		if found.Leaks.Goroutines > 0 && f.stats(n.addr()).Goroutines > n.goroutines {
			f.Logf("the goroutines of a server that leaked one:\n%s", f.get(n.addr(), "/stacks"))
		}
	}
	testdb.Equal(f, "findings", found, findings{})
}

func TestCheckerCatchesABrokenServer(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testdb.URL(t), true)
	f.retryBy("middleware", f.newKey(), f.nodes...)
	testdb.Equal(t, "with no fault", f.check(), findings{})
	f.killAt(f.nodes[0], server.InHandler, "middleware")
	testdb.Equal(t, "after a crash", f.check(), findings{Duplicates: 1})
}

func TestCheckerCatchesAHookWithoutACommit(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testdb.URL(t), false)
	key := f.newKey()
	f.await("a refusal", func() bool {
		return f.post(f.nodes[0], key, "existing", "X-Refuse", "yes").Status == http.StatusUnauthorized
	})
	f.retryBy("existing", key, f.nodes[0])
	testdb.Equal(t, "with no fault", f.check(), findings{})

	testdb.Exec(t, f.admin, "DELETE FROM refusals; UPDATE pgidem.keys SET result = 'another'")
	testdb.Equal(t, "with both commits undone", f.check(), findings{Lost: 1, LostRefusals: 1, StrayHooks: 2})
	testdb.Must(t, os.Truncate(f.hookFile, 0))
	testdb.Equal(t, "with no hooks", f.check(), findings{Lost: 1, LostRefusals: 1, MissedHooks: 2})
}

func TestCheckerCatchesEachDamage(t *testing.T) {
	slow(t)
	t.Parallel()
	f := newFleet(t, testdb.URL(t), false)
	for range 3 {
		f.retryBy("Run", f.newKey(), f.nodes...)
	}
	testdb.Exec(t, f.admin, "DELETE FROM orders WHERE item IN ('1', '3'); "+
		"DELETE FROM pgidem.keys WHERE id IN (pgidem.key_id(operation, '2'), pgidem.key_id(operation, '3'))")
	f.retry("3", f.nodes...)
	f.post(f.nodes[0], f.newKey(), "Run", "X-SQL", "SELECT 1/0")
	testdb.Equal(t, "findings", f.check(), findings{Lost: 3, Stuck: 1, Differing: 1, Unexpected: 1, RecordsWithNoOrder: 1, OrdersWithNoRecord: 1})

	n := f.nodes[0]
	testdb.Must(t, os.WriteFile(n.config.TempDir+"/left", nil, 0o600))
	testdb.Eventually(t, "a paused request shows as every kind of leak", func() bool {
		_, done := f.pauseAt(n, server.InHandler, "middleware")
		found := f.leaks()
		f.get(n.addr(), "/resume")
		<-done
		t.Logf("%+v", found)
		return min(found.Locks, found.Transactions, found.Connections, found.Goroutines, found.Files) > 0
	})
}
