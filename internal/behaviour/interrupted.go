package behaviour

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// These cases are of statements that fail on a pool with no harm to the others.

// holdLock takes the advisory lock 1 in a transaction of another session's.
func (s *dbSuite) holdLock() Tx {
	other, err := s.Bare(s.Context())
	testdb.Must(s, err)
	s.Cleanup(func() { _ = other.Rollback(context.WithoutCancel(s.Context())) })
	testdb.Must(s, exec(s.Context(), other, "SET LOCAL deadlock_timeout = '1h'; SELECT pg_advisory_xact_lock(1)"))
	return other
}

const takeLock = "SELECT 1 FROM pg_advisory_xact_lock(1)"

var interruptedCases = map[string]func(*dbSuite){
	"a statement that is cancelled, as by an errgroup, leaves the attempt its connection": func(s *dbSuite) {
		other := s.holdLock()
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			group, cancel := context.WithCancel(ctx)
			sibling := aside(func() error { return sent(s.Int(group, takeLock)) })
			testdb.AwaitBlocked(s, s.pool)
			cancel()
			testdb.Must(s, other.Rollback(ctx))
			if err := <-sibling; err != nil { // as on a pool, it may have its answer
				testdb.Is(s, err, context.Canceled)
			}
			testdb.Is(s, s.insert(group), context.Canceled)
			return s.insert(ctx)
		}), nil)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"rows that are still coming stop when their context is cancelled": func(s *dbSuite) {
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			group, cancel := context.WithCancel(ctx)
			defer cancel()
			testdb.Is(s, s.Each(group, "SELECT repeat('x', 1000) FROM generate_series(1, 3000)", func(pgx.Row) error {
				cancel()
				return nil
			}), context.Canceled)
			return s.insert(ctx)
		}), nil)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"a statement that does not end is still stopped by its context": func(s *dbSuite) {
		testdb.Slow(s)
		s.holdLock()
		for _, patience := range []time.Duration{time.Hour, 20 * time.Millisecond} {
			if s.attempt(func(ctx context.Context) error {
				short, cancel := context.WithTimeout(ctx, patience)
				defer cancel()
				waiting := aside(func() error { return errors.Join(s.insert(ctx), sent(s.Int(short, takeLock))) })
				if patience == time.Hour {
					testdb.AwaitBlocked(s, s.pool)
					cancel()
				}
				return <-waiting
			}) == nil {
				s.Errorf("with %v the statement has succeeded", patience)
			}
		}
		testdb.Rows(s, s.pool, 0, 0)
	},

	"an attempt that has lost its connection to a deadline says so": func(s *dbSuite) {
		s.holdLock()
		for _, wait := range []func(context.Context) error{
			func(ctx context.Context) error { return sent(s.Int(ctx, takeLock)) },
			func(ctx context.Context) error {
				return s.inOwnTx(ctx, func(tx Tx) error { return exec(ctx, tx, takeLock) })
			},
		} {
			log := &testdb.Log{}
			handler := s.behind(idemhttp.Config{Logger: slog.New(slog.NewTextHandler(log, nil))}, func(ctx context.Context) error {
				short, cancel := context.WithTimeout(ctx, time.Second)
				defer cancel()
				return wait(short)
			})
			testdb.Equal(s, "status", post(s.Context(), handler, testdb.Name(), "").Code, http.StatusServiceUnavailable)
			testdb.Says(s, errors.New(log.String()), "deadline of its context")
		}
	},

	"a loop that retries a deadlock ends, since the attempt keeps its earlier locks": func(s *dbSuite) {
		other, tries := s.holdLock(), 0
		var blocked <-chan error
		err := s.attempt(func(ctx context.Context) (err error) {
			testdb.Must(s, s.inOwnTx(ctx, func(tx Tx) error { return exec(ctx, tx, "SELECT pg_advisory_xact_lock(2)") }))
			blocked = aside(func() error { return exec(s.Context(), other, "SELECT pg_advisory_xact_lock(2)") })
			testdb.AwaitBlocked(s, s.pool)
			for tries = 1; tries < 10; tries++ {
				err = s.inOwnTx(ctx, func(tx Tx) error { return exec(ctx, tx, "SET LOCAL deadlock_timeout = '10ms'; "+takeLock) })
				if SQLState(err) != "40P01" {
					break
				}
			}
			return err
		})
		testdb.Says(s, err, "only a retry of the whole attempt")
		testdb.Equal(s, "tries", tries, 3)
		testdb.Is(s, <-blocked, nil)
	},

	"SET TRANSACTION that comes too late names the remedy": func(s *dbSuite) {
		s.refuses("WithIsolation", func(ctx context.Context) error {
			_ = s.inOwnTx(ctx, func(tx Tx) error { return exec(ctx, tx, "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE") })
			return s.insert(ctx)
		})
	},
}
