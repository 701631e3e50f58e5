//go:build unix

package integration

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func partition(t *testing.T, pool *pgxpool.Pool) {
	testdb.Exec(t, pool, testdb.File(t, "docs/partition.sql"))
}

func TestPartitioned(t *testing.T) {
	t.Parallel()
	entry := behaviour.Do()
	entry.Prepare = partition
	behaviour.Test(t, entry)
}

func TestDocumentedOperations(t *testing.T) {
	t.Parallel()
	documented := func(marker string) string { return testdb.Snippet(t, "docs/operations.md", marker) }
	for _, partitioned := range []bool{false, true} {
		ctx, pool := t.Context(), testdb.New(t)
		run := func(scope, value string, opts ...pgidem.Option) pgidem.Result[int64] {
			result, err := pgidem.Run(ctx, pool, pgidem.Key{Scope: scope, Operation: "POST /orders", Value: value}, nil, create, opts...)
			testdb.Must(t, err)
			return result
		}
		stored := run("acme", "8e03978e")
		run("acme", "clé")
		run("globex", "8e03978e", pgidem.WithTTL(1))
		if partitioned {
			partition(t, pool)
		}
		testdb.Equal(t, "key_id agrees", testdb.Value[bool](t, pool, "SELECT bool_and(id = pgidem.key_id(operation, key)) FROM pgidem.keys"), true)

		var (
			created, expires time.Time
			live             bool
			bytes, backlog   int
			size             string
		)
		testdb.Must(t, pool.QueryRow(ctx, documented("AS live")).Scan(&created, &expires, &live, &bytes))
		if !created.Equal(stored.CreatedAt) || !expires.Equal(stored.ExpiresAt) || !live || bytes != 2 {
			t.Errorf("the lookup gave %v %v %v %v", created, expires, live, bytes)
		}
		// The lookup that was documented for schema 1 is never early, and at most a second late.
		testdb.Must(t, pool.QueryRow(ctx, `SELECT created_at, expires_at, expires_at > now() AS live, length(result) AS bytes
			FROM pgidem.keys WHERE scope = 'acme' AND id = pgidem.key_id('POST /orders', '8e03978e')`).Scan(&created, &expires, &live, &bytes))
		if late := expires.Sub(stored.ExpiresAt); !created.Equal(stored.CreatedAt) || late < 0 || late > time.Second || !live {
			t.Errorf("the older lookup gave %v %v %v", created, expires, live)
		}
		testdb.Must(t, pool.QueryRow(ctx, documented("AS backlog")).Scan(&size, &backlog, nil))
		if size == "0 bytes" || backlog != 1 {
			t.Errorf("size %s, backlog %d", size, backlog)
		}

		tx, err := pool.Begin(ctx)
		testdb.Must(t, err)
		testdb.Exec(t, tx, "SELECT pg_advisory_xact_lock(1)") // the service's own
		testdb.Equal(t, "in flight", testdb.Value[int](t, pool, documented("AS in_flight")), 0)
		_, err = pgidem.Do(ctx, tx, pgidem.Key{Value: "k"}, nil, create)
		testdb.Is(t, err, nil)
		testdb.Equal(t, "in flight", testdb.Value[int](t, pool, documented("AS in_flight")), 1)
		testdb.Must(t, tx.Rollback(ctx))

		_, err = pgidem.Run(ctx, pool, pgidem.Key{Scope: "acme", Operation: "pay", Value: "k"}, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
			_, err := pgidem.Step(ctx, "first", func(context.Context) (int, error) { return 1, nil })
			return 0, errors.Join(err, errors.ErrUnsupported)
		})
		testdb.Is(t, err, errors.ErrUnsupported)
		unfinished := "SELECT string_agg(operation, ' ') FROM (" + strings.TrimSuffix(documented("AS last_step"), ";\n") + ") listed"
		testdb.Equal(t, "unfinished", testdb.Value[string](t, pool, unfinished), "pay")

		testdb.Exec(t, pool, documented("DELETE FROM pgidem.keys WHERE scope = 'acme' AND"))
		testdb.Equal(t, "replayed", []bool{run("acme", "8e03978e").Replayed, run("acme", "clé").Replayed}, []bool{false, true})
		testdb.Exec(t, pool, documented("WHERE scope = 'acme';"))
		testdb.Rows(t, pool, 4, 1)

		// As on Citus, a batch can be aimed at the table that holds the rows.
		testdb.Equal(t, "purged", testdb.Value[int](t, pool,
			"SELECT deleted FROM pgidem.purge_batch(10, target => (SELECT tableoid FROM pgidem.keys))"), 1)
	}
}
