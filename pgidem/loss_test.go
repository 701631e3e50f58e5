package pgidem_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestNumbersAreExact(t *testing.T) {
	t.Parallel()
	stores(t, map[string]any{"id": int64(9007199254740993), "n": 2}, "\x01"+`{"id":9007199254740993,"n":2}`,
		map[string]any{"id": int64(9007199254740993), "n": 2.0}, pgidem.WithStrictResults())
}

func TestIntegerThatAFloatSpells(t *testing.T) {
	t.Parallel()
	result := map[string]any{"id": int64(1797817356123457000)}
	stores(t, result, "\x01"+`{"id":1797817356123457000}`, result, pgidem.WithStrictResults())
}

// Not parallel, because it reads the default log.
func TestResultsThatStorageChanges(t *testing.T) {
	type (
		price   struct{ cents int64 }
		name    string
		before  struct{ ID int64 }
		renamed struct{ OrderID int64 }
	)
	log, pool, strict := testdb.CaptureLog(t), testdb.New(t), pgidem.WithStrictResults()
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, tx pgx.Tx) (price, error) {
		_, err := create(ctx, tx)
		return price{4504507}, err
	}, strict)
	testdb.Says(t, err, "cents")
	testdb.Rows(t, pool, 0, 0)

	_, err = pgidem.Run(t.Context(), pool, key, nil, returning(before{4504507}), strict)
	testdb.Must(t, err)
	_, err = pgidem.Run(t.Context(), pool, key, nil, returning(renamed{}), strict)
	testdb.Is(t, err, pgidem.ErrUnreadableResult)
	testdb.Equal(t, "log", log.String(), "")

	for range 2 {
		_, err = pgidem.Run(t.Context(), pool, key, nil, returning(renamed{}))
		testdb.Is(t, err, nil)
		_, err = pgidem.Run(t.Context(), pool, pgidem.Key{Value: testdb.Name()}, nil, returning(price{4504507}))
		testdb.Is(t, err, nil)
		_, err = pgidem.Run(t.Context(), pool, pgidem.Key{Value: testdb.Name()}, nil, returning(name("caf\xe9")))
		testdb.Is(t, err, nil)
	}
	for text, want := range map[string]int{"WithStrictResults": 3, "cents": 1, "ID": 1, "UTF-8": 1, "4504507": 0, "caf": 0} {
		testdb.Equal(t, text+" in\n"+log.String(), log.Count(text), want)
	}
}
