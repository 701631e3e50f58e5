package behaviour

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
)

// holding calls beside at the first of so many rows of 1 MiB, and checks that all arrive.
func (s *dbSuite) holding(ctx context.Context, rows int, beside func(context.Context) error) error {
	seen := 0
	err := s.Each(ctx, fmt.Sprintf("SELECT repeat('x', 1 << 20), generate_series(1, %d)", rows), func(row pgx.Row) (err error) {
		if seen++; seen == 1 {
			err = beside(ctx)
		}
		var text string
		var n int
		if err = errors.Join(err, row.Scan(&text, &n)); err == nil && (len(text) != 1<<20 || n != seen) {
			err = fmt.Errorf("row %d has %d bytes and the number %d", seen, len(text), n)
		}
		return err
	})
	if err == nil {
		testdb.Equal(s, "rows", seen, rows)
	}
	return err
}

var rowsCases = map[string]func(*dbSuite){
	"statements in a loop over rows": func(s *dbSuite) {
		var got []string
		testdb.Must(s, s.Own(s.Context(), func(ctx context.Context, own Tx) error {
			return s.Each(ctx, "VALUES ('a'::bytea), ('b')", func(outer pgx.Row) error {
				return s.Each(ctx, threeRows, func(inner pgx.Row) error {
					var letter []byte
					var n int
					err := errors.Join(s.insert(ctx), sent(own.Int(ctx, insertOrder)), s.nest(ctx).Commit(ctx), outer.Scan(&letter), inner.Scan(&n))
					got = append(got, fmt.Sprint(string(letter), n))
					return err
				})
			})
		}))
		testdb.Equal(s, "rows", got, []string{"a1", "a2", "a3", "b1", "b2", "b3"})
		testdb.Rows(s, s.pool, 18, 1)
	},

	"up to 64 MiB of rows make way for a statement": func(s *dbSuite) {
		testdb.Slow(s)
		const over = "over the limit of 64 MiB"
		refused := func(ctx context.Context) error { err := s.insert(ctx); testdb.Says(s, err, over); return err }
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			return errors.Join(s.holding(ctx, 63, s.insert), s.holding(ctx, 63, s.insert))
		}), nil)
		testdb.Says(s, s.attempt(func(ctx context.Context) error { _ = s.holding(ctx, 67, refused); return nil }), over)
		testdb.Rows(s, s.pool, 2, 1)
	},

	"a goroutine that streams more than that is waited for": func(s *dbSuite) {
		testdb.Slow(s)
		testdb.Must(s, s.attempt(func(ctx context.Context) error {
			var other <-chan error
			err := s.holding(ctx, 200, func(ctx context.Context) error {
				other = aside(func() error { return s.insert(ctx) })
				return nil
			})
			return errors.Join(err, <-other)
		}))
		testdb.Rows(s, s.pool, 1, 1)
	},
}
