package pgidem_test

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestSteps(t *testing.T) {
	t.Parallel()
	behaviour.TestSteps(t, behaviour.PgxService)
}

func TestAStepDoesNotFreeAConnectionThatFnHolds(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, tx pgx.Tx) (bool, error) {
		use := func(ctx context.Context) (bool, error) { return true, tx.Conn().Ping(ctx) }
		for _, name := range []string{"first", "second"} {
			_, err := pgidem.Step(ctx, name, use)
			testdb.Is(t, err, nil)
		}
		testdb.Is(t, tx.Conn().Ping(ctx), nil)
		return pgidem.Step(ctx, "third", use)
	})
	testdb.Says(t, err, `step "third": the attempt has handed out its Conn`)
}

func TestDB(t *testing.T) {
	t.Parallel()
	behaviour.TestDB(t, behaviour.PgxService)
}

func TestDBBatchesAndCopies(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	// Another pool on the same database, as the same role, joins too.
	pool, db := testdb.Connect(t, connString), pgidem.NewDB(testdb.Connect(t, connString))
	failed := errors.New("failed")
	for _, want := range []error{failed, nil} {
		_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
			behaviour.Together(12, func(i int) {
				var (
					batch pgx.Batch
					err   error
				)
				switch i % 3 {
				case 0:
					_, err = db.CopyFrom(ctx, pgx.Identifier{"orders"}, []string{"item"}, pgx.CopyFromRows([][]any{{"tea"}}))
				case 1:
					batch.Queue("INSERT INTO orders (item) VALUES ('tea') RETURNING id")
					batch.Queue("SELECT id FROM orders")
					results := db.SendBatch(ctx, &batch)
					err = results.QueryRow().Scan(nil)
					rows, _ := results.Query()
					_, collectErr := pgx.CollectRows(rows, pgx.RowTo[int64])
					err = errors.Join(err, collectErr, results.Close())
				default:
					err = pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
						return pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return exec("INSERT INTO orders (item) VALUES ('tea')")(ctx, tx) })
					})
				}
				testdb.Is(t, err, nil)
			})
			return 0, want
		})
		testdb.Is(t, err, want)
	}
	_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: "own SQL"}, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
		_, _ = db.BeginTx(ctx, pgx.TxOptions{BeginQuery: "BEGIN ISOLATION LEVEL SERIALIZABLE"})
		return 0, nil
	})
	testdb.Says(t, err, "cannot be DEFERRABLE or have a BeginQuery")
	testdb.Rows(t, pool, 12, 1)
}

// Under the race detector, this shows that the rollback and the reading never overlap.
func TestRowsReadAfterFnReturns(t *testing.T) {
	t.Parallel()
	testdb.Slow(t)
	pool, ended := testdb.New(t), make(chan error)
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
		rows, err := pgidem.NewDB(pool).Query(ctx, "SELECT generate_series(1, 1e10)")
		go func() {
			_, err := pgx.ForEachRow(rows, []any{nil}, func() error { return nil })
			ended <- err
		}()
		return 0, err
	})
	testdb.Says(t, err, "still open")
	testdb.Is(t, <-ended, pgx.ErrTxClosed)
}

func TestATransactionMayRollBackWhatItSentPastTheGuard(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
		tx, err := pgidem.NewDB(pool).Begin(ctx)
		testdb.Must(t, err)
		objects := tx.LargeObjects()
		_, err = objects.Create(ctx, 0)
		return 0, errors.Join(err, tx.Rollback(ctx))
	})
	testdb.Is(t, err, nil)
	testdb.Equal(t, "large objects", testdb.Value[int](t, pool, "SELECT count(*) FROM pg_largeobject_metadata"), 0)
}

func TestARollbackUndoesALargeObjectOfAnotherTransaction(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	db := pgidem.NewDB(pool)
	write := func(ctx context.Context, writer pgx.Tx) error {
		reader, err := db.Begin(ctx)
		testdb.Must(t, err)
		defer reader.Rollback(ctx)
		_, objects := reader.LargeObjects(), writer.LargeObjects()
		_, err = objects.Create(ctx, 0)
		return err
	}
	for _, onDB := range []bool{false, true} {
		_, err := pgidem.Run(t.Context(), pool, key, nil, func(ctx context.Context, tx pgx.Tx) (int, error) {
			if onDB {
				return 0, pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return write(ctx, tx) })
			}
			return 0, write(ctx, tx)
		})
		testdb.Says(t, err, "the Conn or the LargeObjects of another transaction")
	}
}
