package idemtest_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func TestLookupDoesNotFindAnAttemptInFlight(t *testing.T) {
	t.Parallel()
	pool, key := testdb.New(t), pgidem.Key{Scope: "acme", Operation: "order", Value: "k"}
	tx, err := pool.Begin(t.Context())
	testdb.Must(t, err)
	defer tx.Rollback(t.Context())
	during, err := pgidem.Run(idemtest.WithTx(t.Context(), tx), pool, key, nil, func(ctx context.Context, _ pgx.Tx) (bool, error) {
		_, found, err := pgidem.Lookup[bool](ctx, pool, key)
		return found, err
	})
	testdb.Must(t, err)
	testdb.Equal(t, "found", during.Value, false)
}
