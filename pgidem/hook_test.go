package pgidem_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func ExampleAfterCommit() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()
	ready := make(chan int64, 2) // a worker reads this

	for range 2 {
		_, err := pgidem.Run(ctx, pool, pgidem.Key{Value: "8e03978e"}, nil, func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
			if err := tx.QueryRow(ctx, "INSERT INTO orders (item) VALUES ('tea') RETURNING id").Scan(&id); err != nil {
				return 0, err
			}
			err = pgidem.AfterCommit(ctx, func(context.Context) { ready <- id })
			fmt.Println("before the commit:", len(ready))
			return id, err
		})
		fmt.Println("after the call:", len(ready), err)
	}
	// Output:
	// before the commit: 0
	// after the call: 1 <nil>
	// after the call: 1 <nil>
}

// framework hides the request's context, and finds values by string.
type framework struct {
	context.Context
	values map[any]context.Context
}

func (f framework) Value(key any) any {
	if value, ok := f.values[key]; ok {
		return value
	}
	return nil
}

func TestContextKey(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	db, hooks, failed := pgidem.NewDB(pool), 0, errors.New("failed")
	for _, outcome := range []error{failed, nil} {
		_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: "k"}, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
			c := context.WithoutCancel(framework{t.Context(), map[any]context.Context{pgidem.ContextKey: ctx}})
			_, err := db.Exec(c, "INSERT INTO orders (item) VALUES ('joined')")
			_, other := db.Exec(pgidem.Detach(c), "INSERT INTO orders (item) VALUES ('detached')")
			testdb.Is(t, errors.Join(err, other, pgidem.AfterCommit(c, func(context.Context) { hooks++ })), nil)
			return 0, outcome
		})
		testdb.Is(t, err, outcome)
	}
	testdb.Equal(t, "items", testdb.Value[[]string](t, pool, "SELECT array_agg(item ORDER BY item) FROM orders"), []string{"detached", "detached", "joined"})
	testdb.Equal(t, "hooks that have run", hooks, 1)
}

func TestAHookInALoopOverRowsIsDroppedWithTheCallersSavepoint(t *testing.T) {
	t.Parallel()
	ctx, pool, ran := t.Context(), testdb.New(t), 0
	testdb.Must(t, pgx.BeginFunc(ctx, pgidem.NewDB(pool), func(tx pgx.Tx) error {
		savepoint, err := tx.Begin(ctx)
		testdb.Must(t, err)
		_, err = pgidem.Do(ctx, savepoint, pgidem.Key{Value: "k"}, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
			rows, _ := savepoint.Query(ctx, "INSERT INTO orders (item) VALUES ('tea'), ('mate') RETURNING id")
			_, err := pgx.ForEachRow(rows, []any{nil}, func() error { return pgidem.AfterCommit(ctx, func(context.Context) { ran++ }) })
			return 0, err
		})
		return errors.Join(err, savepoint.Rollback(ctx))
	}))
	testdb.Rows(t, pool, 0, 0)
	testdb.Equal(t, "hooks that have run", ran, 0)
}
