package compat

import (
	"context"
	"io/fs"
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

func TestUpSQLOnLibPQ(t *testing.T) {
	t.Parallel()
	connString := testdb.EmptyURL(t)
	admin, db := testdb.Connect(t, connString), behaviour.OpenSQL(t, "postgres", connString)
	down, err := fs.ReadFile(migrations.PlainFS, "00002_pgidem.down.sql")
	testdb.Must(t, err)

	// An installation, and then an upgrade.
	for _, conns := range []int{1, 4} {
		db.SetMaxOpenConns(conns)
		behaviour.Together(4, func(int) { testdb.Is(t, migrations.UpSQL(t.Context(), db), nil) })
		testdb.Must(t, pgidem.CheckSchema(t.Context(), admin))
		testdb.Equal(t, "recorded", testdb.Value[[]int](t, admin, "SELECT array_agg(version_id ORDER BY id) FROM pgidem.goose_db_version"), []int{0, 1, 2})
		testdb.Exec(t, admin, string(down))
	}

	replica, err := admin.Begin(t.Context())
	testdb.Must(t, err)
	defer replica.Rollback(t.Context())
	testdb.Exec(t, replica, "SELECT pg_advisory_xact_lock(1768187245, 1)")
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() { done <- migrations.UpSQL(ctx, db) }()
	testdb.AwaitBlocked(t, admin)
	cancel()
	testdb.Is(t, <-done, context.Canceled)
	testdb.Must(t, replica.Rollback(t.Context()))

	testdb.Exec(t, admin, "DROP TABLE pgidem.keys")
	testdb.Says(t, migrations.UpSQL(t.Context(), db), "no table pgidem.keys")
	testdb.Equal(t, "connections in use", db.Stats().InUse, 0)
}
