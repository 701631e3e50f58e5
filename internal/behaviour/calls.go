package behaviour

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// callCases make one call at a time.
var callCases = map[string]func(*suite){
	"replay and mismatch": func(s *suite) {
		first := s.runs(key)
		testdb.Equal(s, "default TTL", first.ExpiresAt.Sub(first.CreatedAt), 24*time.Hour)
		_, err := s.begin.Call(s.Context(), "", key, []byte("other"), s.forbidden)
		testdb.Is(s, err, pgidem.ErrMismatch)
		s.replays(key, first)
		empty, err := s.begin.Call(s.Context(), "", key, []byte{}, s.forbidden)
		testdb.Is(s, err, nil)
		testdb.Equal(s, "an empty fingerprint is nil", empty.Value, first.Value)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"keys are distinct and may hold anything": func(s *suite) {
		keys := []pgidem.Key{
			{Scope: "a", Operation: "b", Value: "cd"},
			{Scope: "a", Operation: "bc", Value: "d"},
			{Scope: "ab", Operation: "c", Value: "d"},
			{Scope: "A", Operation: "b", Value: "cd"},
			{Scope: "a", Operation: "b", Value: "CD"},
			{Value: "\x00"},
			{Value: `\x00`},
			{Value: strings.Repeat("\xff", 255)},
			{Value: strings.Repeat("🔑", 255)},
			{Scope: strings.Repeat("s", 255), Value: " "},
			{Scope: `'; DROP TABLE orders; --`, Operation: "$1 \\ \x00 \xff", Value: `'"\`},
			{Operation: strings.Repeat("é", 50_000) + "a", Value: "k"},
			{Operation: strings.Repeat("é", 50_000) + "b", Value: "k"},
		}
		for _, key := range keys {
			s.replays(key, s.runs(key))
		}
		testdb.Rows(s, s.pool, len(keys), len(keys))
	},

	"a failure is forgotten": func(s *suite) {
		_, err := s.call(key, failing)
		testdb.Is(s, err, errWork)
		_, err = s.call(key, func(ctx context.Context, tx Tx) (Order, error) {
			order, _ := Create(ctx, tx)
			_, _ = tx.Int(ctx, "SELECT 1/0")
			return order, nil
		})
		if err == nil {
			s.Error("a swallowed SQL error went unnoticed")
		}
		testdb.Rows(s, s.pool, 0, 0)
		s.runs(key)
	},

	"a panic goes on": func(s *suite) {
		defer func() {
			testdb.Equal(s, "panic", recover(), "boom")
			testdb.Rows(s, s.pool, 0, 0)
			s.runs(key)
		}()
		_, _ = s.call(key, func(ctx context.Context, tx Tx) (Order, error) {
			_, _ = Create(ctx, tx)
			panic("boom")
		})
	},

	"a context cancelled in fn": func(s *suite) {
		ctx, cancel := context.WithCancel(s.Context())
		defer cancel()
		_, err := s.begin.Call(ctx, "", key, nil, func(ctx context.Context, tx Tx) (Order, error) {
			defer cancel()
			return Create(ctx, tx)
		})
		testdb.Is(s, err, context.Canceled)
		testdb.Rows(s, s.pool, 0, 0)
		s.runs(key)
	},

	"a grace period outlasts the context, but not for ever": func(s *suite) {
		for _, grace := range []time.Duration{time.Millisecond, time.Hour} {
			ctx, cancel := context.WithCancel(s.Context())
			_, err := s.begin.Call(ctx, "", key, nil, func(ctx context.Context, tx Tx) (Order, error) {
				if cancel(); grace < time.Hour {
					<-ctx.Done()
				}
				return Create(ctx, tx)
			}, pgidem.WithGracePeriod(grace))
			cancel()
			testdb.Equal(s, "cancelled", errors.Is(err, context.Canceled), grace < time.Hour)
		}
		testdb.Rows(s, s.pool, 1, 1)
	},

	"an expired row is absent": func(s *suite) {
		s.runs(key, pgidem.WithTTL(time.Nanosecond))
		second, err := s.begin.Call(s.Context(), "", key, []byte("other"), Create)
		testdb.Is(s, err, nil)
		testdb.Equal(s, "Replayed", second.Replayed, false)
		testdb.Rows(s, s.pool, 2, 1)
	},

	"the TTL counts from completion": func(s *suite) {
		var during int64
		result, err := s.call(key, func(ctx context.Context, tx Tx) (order Order, err error) {
			during, err = tx.Int(ctx, "SELECT (extract(epoch FROM clock_timestamp()) * 1e6)::bigint")
			return order, err
		}, pgidem.WithTTL(time.Hour))
		testdb.Must(s, err)
		if result.ExpiresAt.Before(time.UnixMicro(during).Add(time.Hour)) {
			s.Errorf("expires at %v, less than an hour after fn ran at %v", result.ExpiresAt, time.UnixMicro(during))
		}

		// The row says the same, whether or not the work outlasted the slack of its claim.
		s.replays(key, result)
		slow := pgidem.Key{Value: "slow"}
		result, err = s.call(slow, func(ctx context.Context, tx Tx) (Order, error) {
			_, err := tx.Int(ctx, "SELECT 1 FROM pg_sleep(0.02)")
			return Order{}, err
		}, pgidem.WithTTL(time.Second))
		testdb.Must(s, err)
		testdb.Equal(s, "expires_at", testdb.Value[time.Time](s, s.pool, "SELECT expires_at FROM pgidem.keys WHERE key = 'slow'"), result.ExpiresAt)

		// A key is free within its slack.
		testdb.Exec(s, s.pool, "UPDATE pgidem.keys SET expires_at = now() + '1 hour', slack = '1 hour'")
		s.runs(key)
	},

	"a call inside its own fn": func(s *suite) {
		other := pgidem.Key{Value: "other"}
		_, err := s.call(key, func(ctx context.Context, tx Tx) (Order, error) {
			// Neither waiting nor the claim's expiry may get past it.
			_, err := tx.Do(ctx, key, []byte("other"), s.forbidden, pgidem.WithWait(time.Hour))
			testdb.Is(s, err, pgidem.ErrInFlight)
			_, err = tx.Do(ctx, other, nil, failing)
			testdb.Is(s, err, errWork)
			_, err = tx.Do(ctx, other, nil, Create)
			testdb.Is(s, err, nil)
			return Create(ctx, tx)
		}, pgidem.WithTTL(time.Nanosecond))
		testdb.Is(s, err, nil)
		testdb.Rows(s, s.pool, 2, 2)
	},

	"a result that cannot be read is no second run": func(s *suite) {
		s.runs(key)
		for _, stored := range []string{"\x01{", "\x7f{}"} {
			testdb.Exec(s, s.pool, "UPDATE pgidem.keys SET result = $1", []byte(stored))
			_, err := s.call(key, s.forbidden)
			testdb.Is(s, err, pgidem.ErrUnreadableResult)
		}
	},

	"purge takes only expired rows": func(s *suite) {
		live := s.runs(key)
		for _, scope := range strings.Split("abcdefg", "") {
			s.runs(pgidem.Key{Scope: scope, Value: "live"})
			s.runs(pgidem.Key{Scope: scope + scope, Value: "dead"}, pgidem.WithTTL(time.Nanosecond))
		}
		deleted, err := pgidem.Purge(s.Context(), s.pool, pgidem.WithBatchSize(2))
		testdb.Is(s, err, nil)
		testdb.Equal(s, "deleted", deleted, 7)
		testdb.Rows(s, s.pool, 15, 8)
		s.replays(key, live)
	},

	"keys replay to and from pgidem.Run": func(s *suite) {
		viaRun, other := runTx{pool: s.pool}, pgidem.Key{Value: "other"}
		first, err := viaRun.Do(s.Context(), key, nil, Create)
		testdb.Must(s, err)
		s.replays(key, first)

		first = s.runs(other)
		replay, err := viaRun.Do(s.Context(), other, nil, s.forbidden)
		first.Replayed = true
		testdb.Is(s, err, nil)
		testdb.Equal(s, "replay", replay, first)
	},

	"no migration applied": func(s *suite) {
		s.runs(key) // warms a connection
		testdb.Exec(s, s.pool, "DROP SCHEMA pgidem CASCADE")
		for _, begin := range []Begin{s.begin, s.entry.Connect(s.T, testdb.EmptyURL(s))} {
			_, err := begin.Call(s.Context(), "", key, nil, s.forbidden)
			testdb.Is(s, err, pgidem.ErrNotMigrated)
			testdb.Says(s, err, "migrations.Up")
		}
	},
}
