package testdb

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// DB is a pool, a connection or a transaction.
type DB interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test if got differs from want.
func Equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// Is fails the test unless err matches target.
func Is(t testing.TB, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Errorf("error = %v, want %v", err, target)
	}
}

// Says fails the test unless err has the given text in it.
func Says(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("error = %v, want one that says %q", err, text)
	}
}

// Exec runs sql or ends the test.
func Exec(t testing.TB, db DB, sql string, args ...any) {
	t.Helper()
	_, err := db.Exec(context.Background(), sql, args...)
	Must(t, err)
}

// Value returns the one value that sql selects.
func Value[T any](t testing.TB, db DB, sql string, args ...any) (value T) {
	t.Helper()
	Must(t, db.QueryRow(context.Background(), sql, args...).Scan(&value))
	return value
}

// Rows fails the test unless there are that many orders and keys.
func Rows(t testing.TB, db DB, orders, keys int) {
	t.Helper()
	Equal(t, "[orders keys]", Value[[]int](t, db,
		"SELECT ARRAY[(SELECT count(*) FROM orders), (SELECT count(*) FROM pgidem.keys)]"), []int{orders, keys})
}

// Locks counts the advisory locks in this database, but for those of Citus.
func Locks(t testing.TB, db DB) int {
	t.Helper()
	return Value[int](t, db, `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objsubid IN (1, 2)
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`)
}

// AwaitBlocked returns once a backend of this database waits for a lock.
func AwaitBlocked(t testing.TB, db DB) {
	t.Helper()
	activity := Value[string](t, db, "SELECT coalesce(to_regclass('citus_stat_activity'), 'pg_stat_activity')::text")
	Eventually(t, "a backend waits for a lock", func() bool {
		return Value[bool](t, db, "SELECT count(*) > 0 FROM "+activity+" WHERE datname = current_database() AND wait_event_type = 'Lock'")
	})
}

// Enlarge fills the first 70 pages of the keys with dead rows, so that calls complete their
// claims as on a large table.
func Enlarge(t testing.TB, db DB) {
	t.Helper()
	Exec(t, db, `ALTER TABLE pgidem.keys SET (autovacuum_enabled = false);
		INSERT INTO pgidem.keys (scope, id, operation, key, fingerprint, created_at, expires_at)
		SELECT 'filler', gen_random_uuid(), '', '', '', now(), now() FROM generate_series(1, 7000);
		DELETE FROM pgidem.keys WHERE scope = 'filler'`)
}

// Expire makes every key expire.
func Expire(t testing.TB, db DB) {
	t.Helper()
	Exec(t, db, "UPDATE pgidem.keys SET expires_at = statement_timestamp()")
}

// Eventually polls until the condition holds. The limit only stops a hung test.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// OpenFiles counts the files under dir that a process has open, deleted ones too. It
// finds none where there is no /proc.
func OpenFiles(pid int, dir string) (n int) {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); strings.HasPrefix(target, dir) {
			n++
		}
	}
	return n
}

// Missing skips a test that needs a program this machine lacks. In CI it fails.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// Slow skips a test unless PGIDEM_SLOW is set, as it is in CI. That keeps the plain
// go test ./... under two minutes.
func Slow(t testing.TB) {
	t.Helper()
	if os.Getenv("PGIDEM_SLOW") == "" {
		t.Skip("slow: set PGIDEM_SLOW=1 to run it")
	}
}
