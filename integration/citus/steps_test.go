package citus

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestStepsThroughTwoNodes(t *testing.T) {
	c := newCluster(t, false)
	pools := []*pgxpool.Pool{testdb.Connect(t, c.coordinator), testdb.Connect(t, c.workers[0])}
	var provider testdb.Provider
	checkOut := func(pool *pgxpool.Pool, i int, end error) error {
		key := tenantKey(i)
		_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, tx pgx.Tx) (string, error) {
			if _, err := pgidem.Step(ctx, "reserve", func(ctx context.Context) (string, error) { return credit(key.Scope, key.Value)(ctx, tx) }); err != nil {
				return "", err
			}
			if _, err := tx.Exec(ctx, "SELECT FROM accounts WHERE tenant = $1", key.Scope); err != nil {
				return "", err
			}
			_, err := pgidem.Call(ctx, "charge", func(_ context.Context, key string) (int, error) { return provider.Charge(key, int64(i)) })
			return "", errors.Join(err, end)
		}, pgidem.WithWait(time.Minute))
		return err
	}

	errLate := errors.New("after the charge")
	testdb.Is(t, checkOut(pools[0], 0, errLate), errLate)
	behaviour.Together(4, func(client int) {
		for i := range 20 {
			err := pgidem.ErrInFlight
			for errors.Is(err, pgidem.ErrInFlight) {
				err = checkOut(pools[client%2], i, nil)
			}
			testdb.Is(t, err, nil)
		}
	})
	testdb.Equal(t, "rows", counts(t, pools[0]), "20 20 20")
	calls, _ := provider.Seen()
	testdb.Equal(t, "calls", calls, 20)

	_, err := pgidem.Run(t.Context(), pools[0], tenantKey(99), nil, func(ctx context.Context, tx pgx.Tx) (string, error) {
		_, _ = credit("tenant", "outside")(ctx, tx)
		return pgidem.Step(ctx, "late", func(context.Context) (string, error) { return "", nil })
	})
	testdb.Says(t, err, "written or sent a NOTIFY outside any step")
}
