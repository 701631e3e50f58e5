package behaviour

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// concurrentCases have calls meet on one key.
var concurrentCases = map[string]func(*suite){
	"50 calls at once, on a new key and an expired one": func(s *suite) {
		for round := range int64(2) {
			Together(50, func(int) {
				result, err := s.call(key, Create)
				if !errors.Is(err, pgidem.ErrInFlight) {
					testdb.Is(s, err, nil)
					testdb.Equal(s, "order", result.Value.ID, round+1)
				}
			})
			testdb.Rows(s, s.pool, int(round+1), 1)
			testdb.Expire(s, s.pool)
		}
	},

	"50 replays at once": func(s *suite) {
		first := s.runs(key)
		Together(50, func(int) { s.replays(key, first) })
	},

	"in flight, then replay": func(s *suite) {
		finish := s.hold(key)
		_, err := s.call(key, s.forbidden)
		testdb.Is(s, err, pgidem.ErrInFlight)
		s.runs(pgidem.Key{Scope: "other", Operation: key.Operation, Value: key.Value})
		s.replays(key, finish(nil))
	},

	"waiting ends at its limit or with the context": func(s *suite) {
		defer s.hold(key)(nil)
		_, err := s.call(key, s.forbidden, pgidem.WithWait(20*time.Millisecond))
		testdb.Is(s, err, pgidem.ErrInFlight)

		ctx, cancel := context.WithTimeout(s.Context(), 50*time.Millisecond)
		defer cancel()
		if _, err = s.begin.Call(ctx, "", key, nil, s.forbidden, pgidem.WithWait(time.Hour)); err == nil || ctx.Err() == nil {
			s.Errorf("error = %v, with the context's at %v", err, ctx.Err())
		}
	},

	"waiters take over from a failed attempt": func(s *suite) {
		finish := s.hold(key)
		Together(4, func(i int) {
			if i == 0 {
				_, _ = s.call(key, s.forbidden, pgidem.WithWait(30*time.Millisecond))
				finish(errWork)
				return
			}
			result, err := s.call(key, Create, pgidem.WithWait(time.Minute))
			testdb.Is(s, err, nil)
			testdb.Equal(s, "order", result.Value.ID, 2)
		})
		testdb.Rows(s, s.pool, 1, 1)
	},

	"a purge takes the expired row during the claim": func(s *suite) {
		s.runs(key, pgidem.WithTTL(time.Nanosecond))
		testdb.Must(s, pgx.BeginFunc(s.Context(), s.pool, func(purge pgx.Tx) error {
			// The lock lets the claim see the row, and stops it from taking it over.
			testdb.Exec(s, purge, "SELECT FROM pgidem.keys WHERE scope = 'acme' FOR UPDATE")
			Together(2, func(i int) {
				if i == 0 {
					_, err := s.call(key, Create)
					testdb.Is(s, err, nil)
					return
				}
				testdb.AwaitBlocked(s, s.pool)
				testdb.Exec(s, purge, "DELETE FROM pgidem.keys WHERE scope = 'acme'")
				testdb.Exec(s, purge, "COMMIT AND CHAIN")
			})
			return nil
		}))
		testdb.Rows(s, s.pool, 2, 1)
	},
}
