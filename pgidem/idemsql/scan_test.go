//go:build go1.27

package idemsql_test

import (
	"context"
	"errors"
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// From Go 1.27 on, database/sql lets pgx scan into types that it does not know itself.
func TestScanIntoSlices(t *testing.T) {
	t.Parallel()
	pool := behaviour.OpenSQL(t, "pgx", testdb.URL(t))
	db := idemsql.NewDB(pool)
	defer db.Close()
	type row struct {
		Words   []string
		Numbers []int32
		N       int
	}
	read := func(ctx context.Context, where string, beside func() error) {
		rows, err := db.QueryContext(ctx, `VALUES (ARRAY['a', 'b,"c'], ARRAY[1, 2], 1), ('{}', NULL, 2), ('{d}', '{3}', 3)`)
		testdb.Must(t, err)
		defer rows.Close()
		var got []row
		for rows.Next() {
			var r row
			testdb.Is(t, errors.Join(beside(), rows.Scan(&r.Words, &r.Numbers, &r.N)), nil)
			got = append(got, r)
		}
		testdb.Is(t, rows.Err(), nil)
		testdb.Equal(t, where, got, []row{{[]string{"a", `b,"c`}, []int32{1, 2}, 1}, {[]string{}, nil, 2}, {[]string{"d"}, []int32{3}, 3}})
	}
	nothing := func() error { return nil }
	read(t.Context(), "outside an attempt", nothing)
	testdb.Is(t, behaviour.Serve(t.Context(), idemhttp.MiddlewareSQL, pool, func(ctx context.Context) error {
		read(ctx, "inside one", nothing)
		read(ctx, "held in memory", func() error { return db.QueryRowContext(ctx, "SELECT ARRAY[true]").Scan(new([]bool)) })
		return nil
	}), nil)
}
