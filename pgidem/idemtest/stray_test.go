package idemtest_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

const (
	// These change nothing, as when they look for a row that the attempt has yet to commit.
	updateNone = "UPDATE orders SET item = 'paid' WHERE id < 0"
	deleteNone = "WITH gone AS (DELETE FROM orders WHERE id < 0 RETURNING id) SELECT count(*) FROM gone"

	strayTrial = "a write without the context"
)

// nextLine names the line after that of its call.
func nextLine() string {
	_, file, line, _ := runtime.Caller(1)
	return fmt.Sprint(file, ":", line+1)
}

// thenAlso is a route that makes an order and goes on to more.
func (s stack) thenAlso(more func(context.Context) error) http.Handler {
	return s.wrap(idemhttp.Config{}, creating(func(ctx context.Context) (int, error) {
		id, err := s.onDB(insertOrder)(ctx)
		return id, errors.Join(err, more(ctx))
	}))
}

func TestAWriteWithoutTheContextIsNamed(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s, none := connect(t, 4), context.Background()
		at := nextLine() // the frame above that of s.exec
		s.fails("Exec", s.thenAlso(func(context.Context) error { return s.exec(none, updateNone) }), strayTrial, at)

		at = nextLine()
		s.fails("a query", s.thenAlso(func(context.Context) error { _, err := s.onDB(deleteNone)(none); return err }), strayTrial, at)

		at = nextLine()
		s.fails("one that moves Effects", s.thenAlso(func(context.Context) error { return s.exec(none, insertOrder) }), "a failed commit", at)

		s.fails("a transaction", s.thenAlso(func(ctx context.Context) error {
			tx := s.begin(none)
			_, err := tx.query(deleteNone)(none)
			return errors.Join(err, tx.commit(ctx))
		}), strayTrial, "stray_test.go:")

		s.fails("fn with the request's context", inOrder(func(r *http.Request, fingerprint []byte) error {
			return s.step("", func(ctx context.Context) (int, error) {
				return 0, errors.Join(s.exec(ctx, insertOrder), s.exec(r.Context(), updateNone))
			})(r, fingerprint)
		}), strayTrial, "stray_test.go:")
	})
}

func TestABatchAndACopyWithoutTheContextAreNamed(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	s, db, none := onPgx(t, connString, 4), pgidem.NewDB(testdb.Connect(t, connString)), context.Background()
	s.fails("a batch", s.thenAlso(func(context.Context) error {
		batch := &pgx.Batch{}
		batch.Queue("SELECT 1")
		batch.Queue(updateNone)
		return db.SendBatch(none, batch).Close()
	}), strayTrial, "writes to orders")
	s.fails("named arguments", s.thenAlso(func(context.Context) error {
		_, err := db.Exec(none, "DELETE FROM orders WHERE id = @id", pgx.NamedArgs{"id": -1})
		return err
	}), strayTrial, "writes to orders")
	s.fails("a copy", s.thenAlso(func(context.Context) error {
		_, err := db.CopyFrom(none, pgx.Identifier{"orders"}, []string{"item"}, pgx.CopyFromRows([][]any{{"tea"}}))
		return err
	}), "a failed commit", "stray_test.go:")
	s.fails("a savepoint", s.thenAlso(func(context.Context) error {
		return pgx.BeginFunc(none, db, func(tx pgx.Tx) error {
			return pgx.BeginFunc(none, tx, func(tx pgx.Tx) error {
				_, err := tx.Exec(none, updateNone)
				return err
			})
		})
	}), strayTrial, "writes to orders")
}

func TestOtherCallsWithoutTheContextPass(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s, none := connect(t, 6), context.Background()
		s.passes("reads", s.thenAlso(func(ctx context.Context) error {
			tx := s.begin(none)
			_, err := tx.query(countOrders)(none)
			return errors.Join(err, tx.commit(ctx), s.exec(none, "SELECT 'DELETE FROM orders' FROM orders WHERE id < 0 FOR UPDATE"))
		}))
		s.passes("Detach", s.thenAlso(func(ctx context.Context) error { return s.exec(pgidem.Detach(ctx), updateNone) }))

		sound := s.orders(idemhttp.Config{})
		s.passes("outer middleware", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			testdb.Is(t, s.exec(r.Context(), updateNone), nil)
			sound.ServeHTTP(w, r)
			testdb.Is(t, s.exec(none, updateNone), nil)
		}))

		var background sync.WaitGroup
		s.passes("a goroutine that is left behind", s.thenAlso(func(context.Context) error {
			background.Go(func() { testdb.Is(t, s.exec(none, updateNone), nil) })
			return nil
		}))
		background.Wait()

		s.passes("Do in a transaction of its own", s.wrap(idemhttp.Config{}, inOrder(func(r *http.Request, _ []byte) error {
			tx := s.begin(none)
			_, err := tx.do(r.Context(), &idemhttp.Request{Key: keyOf(r, "inner")}, func(ctx context.Context) (idemhttp.Response, error) {
				_, err := tx.query(insertOrder)(ctx)
				return idemhttp.Response{}, err
			})
			return errors.Join(err, tx.commit(none))
		})))
	})
}

// It is not parallel, because it reads the default logger.
func TestAWriteToAnotherTableIsOnlyLogged(t *testing.T) {
	var log testdb.Log
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))
	s, none := onSQL(t, testdb.URL(t), 4), context.Background()
	testdb.Must(t, s.exec(none, "CREATE TABLE audit (id bigint)"))

	s.passes("an audit row", s.thenAlso(func(context.Context) error { return s.exec(none, "INSERT INTO audit VALUES (1)") }))
	testdb.Equal(t, "warnings", log.Count("writes to audit"), 1)
	s.passes("one beside the attempt's own", s.thenAlso(func(ctx context.Context) error {
		return errors.Join(s.exec(none, "-- name: Audit :exec\nINSERT INTO audit VALUES (1)"), s.exec(ctx, "INSERT INTO audit VALUES (2)"))
	}))
	s.fails("an upsert", s.thenAlso(func(context.Context) error {
		return s.exec(none, "INSERT INTO orders (item) SELECT 'tea' WHERE false ON CONFLICT (id) DO UPDATE SET item = 'paid'")
	}), strayTrial, "writes to orders")
	s.fails("one that is made from the order", s.thenAlso(func(context.Context) error {
		return s.exec(none, "INSERT INTO audit SELECT max(id) FROM orders")
	}), strayTrial, "writes to audit")
}

func TestWritesElsewhereAreNotBlamedOnTheHandler(t *testing.T) {
	t.Parallel()
	s, other, none := onPgx(t, testdb.URL(t), 4), onPgx(t, testdb.URL(t), 1), context.Background()
	s.passes("another database", s.thenAlso(func(context.Context) error { return other.exec(none, updateNone) }))

	// As a parallel test might, this writes through the same stand-in during each attempt.
	asked, written := make(chan struct{}), make(chan error)
	defer close(asked)
	go func() {
		for range asked {
			written <- s.exec(none, updateNone)
		}
	}()
	testdb.Must(t, idemtest.Check(t.Context(), s.endpoint(s.thenAlso(func(context.Context) error {
		asked <- struct{}{}
		return <-written
	}))))
}

func TestAnotherCheckOnThePoolHidesNoWrite(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 8)
		held, release := make(chan struct{}), make(chan struct{})
		var other sync.WaitGroup
		other.Go(func() {
			_ = idemtest.Check(t.Context(), s.endpoint(s.wrap(idemhttp.Config{}, creating(func(context.Context) (int, error) {
				close(held)
				<-release
				return 0, errors.New("the check ends here")
			}))))
		})
		<-held
		s.fails("an UPDATE", s.thenAlso(func(context.Context) error { return s.exec(context.Background(), updateNone) }), strayTrial, "writes to orders")
		close(release)
		other.Wait()
	})
}
