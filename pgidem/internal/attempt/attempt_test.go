package attempt_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

const insert = "INSERT INTO orders (item) VALUES ('tea')"

var errFailed = errors.New("failed")

func run(t testing.TB, pool *pgxpool.Pool, fn func(context.Context) error) error {
	_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: testdb.Name()}, nil, func(ctx context.Context, _ pgx.Tx) (int, error) { return 0, fn(ctx) })
	return err
}

func exec(ctx context.Context, on testdb.DB, sql string) error {
	_, err := on.Exec(ctx, sql)
	return err
}

func TestJoinOrRefuse(t *testing.T) {
	t.Parallel()
	url := testdb.URL(t)
	pool, elsewhere := testdb.Connect(t, url), testdb.New(t)
	testdb.Is(t, run(t, pool, func(ctx context.Context) error {
		testdb.Is(t, errors.Join(exec(ctx, pgidem.NewDB(pool), insert), exec(ctx, pgidem.NewDB(elsewhere), insert)), nil)
		return errFailed
	}), errFailed)
	testdb.Says(t, run(t, pool, func(ctx context.Context) error {
		return exec(ctx, pgidem.NewDB(testdb.Connect(t, url, testdb.Setting("app.tenant", "a"))), insert)
	}), "Detach")
	testdb.Rows(t, pool, 0, 0)
	testdb.Rows(t, elsewhere, 1, 0)
}

// pgx's codec for an enum keeps a map, so the race detector also sees whether scans overlap.
func TestOneCallAtATime(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	db := pgidem.NewDB(pool)
	testdb.Exec(t, pool, "CREATE TYPE drink AS ENUM ('tea', 'coffee')")
	testdb.Is(t, run(t, pool, func(ctx context.Context) error {
		testdb.Must(t, pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
			drink, err := tx.Conn().LoadType(ctx, "drink")
			tx.Conn().TypeMap().RegisterType(drink)
			return err
		}))
		behaviour.Together(20, func(int) {
			rows, _ := db.Query(ctx, "SELECT unnest(enum_range(NULL::drink))")
			drinks, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (string, error) {
				testdb.Is(t, exec(ctx, db, insert), nil)
				return pgx.RowTo[string](row)
			})
			testdb.Is(t, err, nil)
			testdb.Equal(t, "rows", drinks, []string{"tea", "coffee"})
		})
		return nil
	}), nil)
	testdb.Rows(t, pool, 40, 1)
}

func TestOtherGoroutinesWaitForATransaction(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	db := pgidem.NewDB(pool)
	testdb.Is(t, run(t, pool, func(ctx context.Context) error {
		behaviour.Together(20, func(i int) {
			outcome := []error{nil, errFailed}[i%2]
			testdb.Is(t, pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return errors.Join(exec(ctx, tx, insert), outcome) }), outcome)
		})
		return nil
	}), nil)
	testdb.Rows(t, pool, 10, 1)
}

func TestItsOwnGoroutineGoesInBeside(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	db := pgidem.NewDB(pool)
	beside := func(sql string, end func(pgx.Tx, context.Context) error) error {
		return run(t, pool, func(ctx context.Context) error {
			tx, err := db.Begin(ctx)
			testdb.Must(t, err)
			return errors.Join(exec(ctx, db, sql), end(tx, ctx))
		})
	}
	testdb.Is(t, beside("TABLE orders", pgx.Tx.Rollback), nil)
	testdb.Is(t, beside(insert, pgx.Tx.Commit), nil)
	testdb.Says(t, beside(insert, pgx.Tx.Rollback), "also undid a write")
	testdb.Rows(t, pool, 1, 2)
}

func TestALateCallFollowsTheOutcome(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	for outcome, want := range map[error]error{nil: nil, errFailed: pgx.ErrTxClosed} {
		var late context.Context
		testdb.Is(t, run(t, pool, func(ctx context.Context) error { late = context.WithoutCancel(ctx); return outcome }), outcome)
		testdb.Is(t, exec(late, pgidem.NewDB(pool), insert), want)
	}
	testdb.Rows(t, pool, 1, 1)
}

// The copy holds up the end of the attempt, and its source waits for that end.
func TestALateCallThatTimesOutFailsTheAttempt(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	db := pgidem.NewDB(pool)
	_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: "k"}, nil, func(ctx context.Context, tx pgx.Tx) (int, error) {
		copying := make(chan struct{})
		source := pgx.CopyFromFunc(func() ([]any, error) {
			close(copying)
			testdb.Eventually(t, "fn has returned", func() bool { return errors.Is(tx.Commit(ctx), pgx.ErrTxClosed) })
			testdb.Is(t, exec(ctx, db, insert), pgx.ErrTxClosed)
			return nil, nil
		})
		go func() { _, _ = db.CopyFrom(ctx, pgx.Identifier{"orders"}, []string{"item"}, source) }()
		<-copying
		return 0, nil
	})
	testdb.Says(t, err, "has waited 10s")
	testdb.Rows(t, pool, 0, 0)
}

func insertFromMany(t testing.TB, pool *pgxpool.Pool, goroutines int) {
	db := pgidem.NewDB(pool)
	testdb.Is(t, run(t, pool, func(ctx context.Context) error {
		behaviour.Together(goroutines, func(int) { testdb.Is(t, exec(ctx, db, insert), nil) })
		return nil
	}), nil)
}

// A waiter that is woken in vain allocates. This is not parallel, because the count is the process's.
func TestWorkIsLinearInTheGoroutines(t *testing.T) {
	pool := testdb.New(t)
	each := func(goroutines int) float64 {
		return testing.AllocsPerRun(1, func() { insertFromMany(t, pool, goroutines) }) / float64(goroutines)
	}
	if few, many := each(100), each(3000); many > 2*few {
		t.Errorf("each of 3,000 goroutines allocates %.0f times, and each of 100 %.0f times", many, few)
	}
}

func BenchmarkGoroutines(b *testing.B) {
	pool := testdb.New(b)
	for _, goroutines := range []int{300, 3000, 30000} {
		b.Run(fmt.Sprint(goroutines), func(b *testing.B) {
			for b.Loop() {
				insertFromMany(b, pool, goroutines)
			}
			b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*goroutines), "µs/goroutine")
		})
	}
}
