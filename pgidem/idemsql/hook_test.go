package idemsql_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	_ "github.com/lib/pq"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemsql"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

// giveHooks returns an fn whose hooks add 0 to 4 to ran. It gives one more in a savepoint that it rolls back.
func giveHooks(t *testing.T, ran *[]int) func(context.Context, *sql.Tx) (int, error) {
	return func(ctx context.Context, tx *sql.Tx) (int, error) {
		hook := func(n int) error { return pgidem.AfterCommit(ctx, func(context.Context) { *ran = append(*ran, n) }) }
		send := func(query string) error { _, err := tx.ExecContext(ctx, query); return err }
		testdb.Must(t, errors.Join(hook(0), send("SAVEPOINT mine"), hook(-1), send("ROLLBACK TO mine")))
		rows, err := tx.QueryContext(ctx, "SELECT generate_series(1, 3)")
		testdb.Must(t, err)
		defer rows.Close()
		for n := 0; rows.Next(); {
			testdb.Must(t, errors.Join(rows.Scan(&n), hook(n)))
		}
		return 0, errors.Join(rows.Err(), hook(4))
	}
}

func TestHooksOnTheTransactionOfRun(t *testing.T) {
	t.Parallel()
	db := behaviour.OpenSQL(t, "pgx", testdb.URL(t))
	tx, err := db.BeginTx(t.Context(), nil)
	testdb.Must(t, err)
	defer tx.Rollback()
	for name, ctx := range map[string]context.Context{"alone": t.Context(), "in a test": idemtest.WithTxSQL(t.Context(), tx)} {
		var ran []int
		_, err := idemsql.Run(ctx, db, pgidem.Key{Value: name}, nil, giveHooks(t, &ran))
		testdb.Is(t, err, nil)
		testdb.Equal(t, "hooks that have run "+name, ran, []int{0, 1, 2, 3, 4})
	}
}

// This module's lib/pq is one that lets a statement end open rows, with no error.
func TestRowsOfAnOldLibPQSurviveOtherCalls(t *testing.T) {
	t.Parallel()
	db := idemsql.NewDB(behaviour.OpenSQL(t, "postgres", testdb.URL(t)))
	var ran []int
	_, err := idemsql.Run(t.Context(), db, pgidem.Key{Value: "hooks"}, nil, giveHooks(t, &ran))
	testdb.Is(t, err, nil)
	testdb.Equal(t, "hooks that have run", ran, []int{0, 1, 2, 3, 4})

	seen, err := idemsql.Run(t.Context(), db, pgidem.Key{Value: "loop"}, nil, func(ctx context.Context, tx *sql.Tx) (seen int, _ error) {
		rows, err := tx.QueryContext(ctx, "SELECT repeat('x', 100000) FROM generate_series(1, 5)")
		testdb.Must(t, err)
		defer rows.Close()
		for ; rows.Next(); seen++ {
			_, err := db.ExecContext(ctx, "INSERT INTO orders (item) VALUES ('tea')")
			testdb.Is(t, err, nil)
		}
		return seen, rows.Err()
	})
	testdb.Is(t, err, nil)
	testdb.Equal(t, "rows", seen.Value, 5)
}
