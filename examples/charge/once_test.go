package main

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestAtMostOnce(t *testing.T) {
	pool, failure := testdb.New(t), errors.New("failed")
	sent := 0
	try := func(key string, inSend, afterwards error) (int, error) {
		result, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: key}, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
			receipt, err := atMostOnce(ctx, func(context.Context) (int, error) {
				sent++
				return sent, inSend
			})
			return receipt, errors.Join(err, afterwards)
		})
		return result.Value, err
	}

	_, err := try("answered", nil, failure)
	testdb.Is(t, err, failure)
	receipt, err := try("answered", nil, nil)
	testdb.Is(t, err, nil)
	testdb.Equal(t, "the stored receipt", receipt, 1)

	_, err = try("timed out", failure, nil)
	testdb.Is(t, err, failure)
	_, err = try("timed out", nil, nil)
	testdb.Is(t, err, errMayBeSent)
	testdb.Equal(t, "sent", sent, 2)
}
