package pgidem_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestNumbersAreExact(t *testing.T) {
	t.Parallel()
	stores(t, map[string]any{"id": int64(9007199254740993), "n": 2}, "\x01"+`{"id":9007199254740993,"n":2}`,
		map[string]any{"id": int64(9007199254740993), "n": 2.0})
}

func TestIntegerThatAFloatSpells(t *testing.T) {
	t.Parallel()
	result := map[string]any{"id": int64(1797817356123457000)}
	stores(t, result, "\x01"+`{"id":1797817356123457000}`, result)
}

// rollsBack checks that value is refused with its path and a remedy, and that nothing commits.
func rollsBack[T any](t *testing.T, value T, path string) {
	t.Helper()
	pool := testdb.New(t)
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, tx pgx.Tx) (T, error) {
		_, err := create(ctx, tx)
		return value, err
	})
	testdb.Says(t, err, path+": ")
	testdb.Says(t, err, "WithCodec")
	if err != nil && strings.Contains(err.Error(), "secret") {
		t.Errorf("the error has a value or a map key: %v", err)
	}
	testdb.Rows(t, pool, 0, 0)
}

func TestResultThatJSONChangesRollsBack(t *testing.T) {
	t.Parallel()
	type (
		amount  struct{ minor int64 }
		receipt struct{ Total amount }
		event   struct {
			time.Time
			Name string
		}
	)
	rollsBack(t, receipt{amount{450}}, "result.Total.minor")
	rollsBack(t, map[string]any{"secret": amount{450}}, "result[].minor")
	rollsBack(t, []string{"secret\xe9"}, "result[]")
	rollsBack(t, event{time.Now(), "secret"}, "result.Name")
}

// replayAs stores value, and replays it as a T. The work must not run again.
func replayAs[T, Stored any](t *testing.T, value Stored, opts ...pgidem.Option) (T, error) {
	t.Helper()
	pool := testdb.New(t)
	_, err := pgidem.Run(t.Context(), pool, key, nil, returning(value), opts...)
	testdb.Must(t, err)
	result, err := pgidem.Run(t.Context(), pool, key, nil, func(context.Context, pgx.Tx) (zero T, _ error) {
		t.Error("fn ran again")
		return zero, nil
	}, opts...)
	testdb.Rows(t, pool, 0, 1)
	return result.Value, err
}

func TestReplayIntoAChangedType(t *testing.T) {
	t.Parallel()
	type (
		order   struct{ ID int64 }
		renamed struct{ OrderID int64 }
		wider   struct{ ID, Cents int64 }
	)
	_, err := replayAs[renamed](t, order{7})
	testdb.Is(t, err, pgidem.ErrUnreadableResult)
	testdb.Says(t, err, "the field OrderID")
	_, err = replayAs[[1]int](t, []int{1, 2})
	testdb.Is(t, err, pgidem.ErrUnreadableResult)

	added, err := replayAs[wider](t, order{7}, pgidem.WithStrictResults())
	testdb.Must(t, err)
	testdb.Equal(t, "with a field added", added, wider{ID: 7})
	removed, err := replayAs[order](t, wider{7, 450})
	testdb.Must(t, err)
	testdb.Equal(t, "with a field removed", removed, order{7})
	_, err = replayAs[order](t, wider{7, 450}, pgidem.WithStrictResults())
	testdb.Is(t, err, pgidem.ErrUnreadableResult)
}
