package pgidem_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestBadInputSendsNoSQL(t *testing.T) {
	t.Parallel()
	ctx, pool := t.Context(), testdb.New(t)
	for want, key := range map[string]pgidem.Key{
		"empty":          {},
		"255 characters": {Value: strings.Repeat("\xff", 256)},
		"longer than":    {Value: strings.Repeat("é", 1<<20)},
		"255 bytes":      {Value: "k", Scope: strings.Repeat("é", 128)},
		"not UTF-8":      {Value: "k", Scope: "\xff"},
		"NUL":            {Value: "k", Scope: "a\x00"},
	} {
		_, err := pgidem.Run(ctx, pool, key, nil, create)
		testdb.Is(t, err, pgidem.ErrInvalidKey)
		testdb.Says(t, err, want)
	}
	for want, opt := range map[string]pgidem.Option{
		"WithTTL":         pgidem.WithTTL(0),
		"WithWait":        pgidem.WithWait(-1),
		"WithIsolation":   pgidem.WithIsolation("serializable; DROP TABLE orders"),
		"WithIdleTimeout": pgidem.WithIdleTimeout(1000 * time.Hour),
		"WithBatchSize":   pgidem.WithBatchSize(0),
		"WithCodec":       pgidem.WithCodec[int64](nil, nil),
		"type int64":      decimalCodec,
		"WithEncryption":  pgidem.WithEncryption(nil),
		"WithDecryption":  pgidem.WithDecryption(nil),
		"WithObserver":    pgidem.WithObserver(nil),
		"option is nil":   nil,
	} {
		_, err := pgidem.Run(ctx, pool, key, nil, create, opt)
		testdb.Says(t, err, want)
	}
	_, err := pgidem.Run[int](ctx, pool, key, nil, nil)
	testdb.Says(t, err, "fn is nil")
	_, err = pgidem.Run(ctx, nil, key, nil, create)
	testdb.Says(t, err, "pool is nil")
	_, err = pgidem.Do(ctx, nil, key, nil, create)
	testdb.Says(t, err, "tx is nil")
	_, err = pgidem.Purge(ctx, pool, pgidem.WithBatchSize(-1))
	testdb.Says(t, err, "WithBatchSize")
	testdb.Says(t, pgidem.PurgeEvery(ctx, pool, 0), "interval")
	testdb.Equal(t, "connections acquired", pool.Stat().AcquireCount(), 0)
}

var decimalCodec = pgidem.WithCodec(
	func(n int) ([]byte, error) { return []byte(strconv.Itoa(n) + "!"), nil },
	func(b []byte) (int, error) { return strconv.Atoi(strings.TrimSuffix(string(b), "!")) })

// stores checks the bytes stored for value, and that the first call and the replay
// both return want.
func stores[T any](t *testing.T, value T, stored string, want T, opts ...pgidem.Option) {
	t.Helper()
	pool := testdb.New(t)
	for range 2 {
		result, err := pgidem.Run(t.Context(), pool, key, nil, returning(value), opts...)
		testdb.Must(t, err)
		testdb.Equal(t, "value", result.Value, want)
	}
	testdb.Equal(t, "stored", string(testdb.Value[[]byte](t, pool, "SELECT result FROM pgidem.keys")), stored)
}

func TestResults(t *testing.T) {
	t.Parallel()
	type order struct {
		ID     int64
		Secret string `json:"-"`
	}
	stores(t, []byte("\x00\xff"), "\x01\x00\xff", []byte("\x00\xff"))
	stores(t, []byte(nil), "\x01", nil)
	stores(t, order{1<<63 - 1, "lost"}, "\x01"+`{"ID":9223372036854775807}`, order{ID: 1<<63 - 1})
	stores(t, (*order)(nil), "\x01null", nil)
	stores(t, "a\x00", "\x01"+`"a\u0000"`, "a\x00")
	stores(t, 7, "\x017!", 7, decimalCodec)
}

func refuses[T any](t *testing.T, value T, want string) {
	t.Helper()
	pool := testdb.New(t)
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, tx pgx.Tx) (T, error) {
		_, err := create(ctx, tx)
		return value, err
	})
	testdb.Says(t, err, want)
	testdb.Rows(t, pool, 0, 0)
}

func TestResultsThatCannotBeStored(t *testing.T) {
	t.Parallel()
	refuses(t, make(chan int), "encode the result")
	refuses(t, struct{ Err error }{errors.New("x")}, "does not survive storage")
	refuses(t, make([]byte, 256<<20+1), "over the limit")
}
