package behaviour

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// These cases are of work that goes on when fn has returned.

const ended = "an attempt that has ended"

// hasEnded checks that late is the context of work that is not known to be kept.
func (s *dbSuite) hasEnded(late context.Context) {
	s.Helper()
	err := s.insert(late)
	testdb.Says(s, err, ended)
	testdb.Is(s, err, pgx.ErrTxClosed)
	_, err = s.Begin(late, "", false)
	testdb.Says(s, err, "pgidem.Detach")
}

// leave calls Do in tx, where fn inserts an order and returns outcome. It returns fn's context.
func (s *dbSuite) leave(ctx context.Context, tx Tx, outcome error) (late context.Context) {
	s.Helper()
	_, err := tx.Do(ctx, named(testdb.Name()), nil, func(ctx context.Context, tx Tx) (Order, error) {
		late = context.WithoutCancel(ctx)
		return Order{}, errors.Join(sent(tx.Int(ctx, insertOrder)), outcome)
	})
	testdb.Is(s, err, outcome)
	return late
}

// TestLateLog reads the default log, so t must not be parallel.
func TestLateLog(t *testing.T, connect Connect) {
	log, connString := testdb.CaptureLog(t), testdb.URL(t)
	for dbs := range 2 {
		s := &dbSuite{T: t, Service: connect(t, connString)}
		for i, outcome := range []error{nil, errWork, errWork} {
			var late context.Context
			testdb.Is(t, s.attempt(func(ctx context.Context) error { late = context.WithoutCancel(ctx); return outcome }), outcome)
			_ = s.insert(late)
			testdb.Equal(t, "lines in the log", log.Count(ended), dbs+min(i, 1))
		}
	}
}

var lateCases = map[string]func(*dbSuite){
	"a late call waits for the outcome": func(s *dbSuite) {
		// The attempt's COMMIT waits for a rival with the same item, and fails if that commits.
		testdb.Exec(s, s.pool, "ALTER TABLE orders ADD UNIQUE (item) DEFERRABLE INITIALLY DEFERRED")
		for _, kept := range []bool{false, true} {
			testdb.Exec(s, s.pool, "DELETE FROM orders")
			rival, err := s.pool.Begin(s.Context())
			testdb.Must(s, err)
			testdb.Exec(s, rival, insertOrder)
			contexts := make(chan context.Context, 1)
			outcome := aside(func() error {
				return s.Own(s.Context(), func(ctx context.Context, _ Tx) error { contexts <- context.WithoutCancel(ctx); return s.insert(ctx) })
			})
			late := <-contexts
			testdb.AwaitBlocked(s, s.pool)
			call := aside(func() error { return sent(s.Int(late, "UPDATE orders SET item = 'late'")) })
			impatient, cancel := context.WithTimeout(late, 20*time.Millisecond)
			testdb.Is(s, sent(s.Int(impatient, "SELECT 1")), context.DeadlineExceeded)
			cancel()
			if kept {
				testdb.Is(s, errors.Join(rival.Rollback(s.Context()), <-outcome, <-call), nil)
			} else {
				testdb.Is(s, rival.Commit(s.Context()), nil)
				testdb.Equal(s, "SQLSTATE", SQLState(<-outcome), "23505")
				testdb.Says(s, <-call, ended)
			}
			testdb.Equal(s, "the call wrote", testdb.Value[bool](s, s.pool, "SELECT item = 'late' FROM orders"), kept)
		}
	},

	"the context of an inner Do goes on in the enclosing attempt": func(s *dbSuite) {
		for _, outcome := range []error{errWork, nil} {
			var late context.Context
			testdb.Is(s, s.Own(s.Context(), func(ctx context.Context, own Tx) error {
				s.hasEnded(s.leave(ctx, own, errWork))
				late = s.leave(ctx, own, nil)
				testdb.Is(s, s.insert(late), nil)
				testdb.Rows(s, s.pool, 0, 0)
				return outcome
			}), outcome)
			testdb.Equal(s, "it means the pool", s.insert(late) == nil, outcome == nil)
		}
		testdb.Rows(s, s.pool, 3, 2)
	},

	"the context of a Do whose commit is not seen": func(s *dbSuite) {
		ctx := s.Context()
		undone := s.nest(ctx)
		late := s.leave(ctx, undone, nil)
		testdb.Must(s, undone.Rollback(ctx))
		s.hasEnded(late)

		bare, err := s.Bare(ctx)
		testdb.Must(s, err)
		late = s.leave(ctx, bare, nil)
		testdb.Must(s, bare.Commit(ctx))
		s.hasEnded(late)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"what is under way when fn returns may finish": func(s *dbSuite) {
		for _, work := range []func(ctx context.Context, underWay func()) error{
			func(ctx context.Context, underWay func()) error {
				tx := s.nest(ctx)
				underWay()
				return errors.Join(sent(tx.Int(ctx, "SELECT 1 FROM pg_sleep(0.02)")), tx.Commit(ctx))
			},
			func(ctx context.Context, underWay func()) error {
				return s.holding(ctx, 4, func(context.Context) error { underWay(); return nil })
			},
		} {
			var left <-chan error
			testdb.Is(s, s.attempt(func(ctx context.Context) error {
				started, underWay := context.WithCancel(ctx)
				left = aside(func() error { defer underWay(); return work(context.WithoutCancel(ctx), underWay) })
				<-started.Done()
				return nil
			}), nil)
			testdb.Is(s, <-left, nil)
		}
		testdb.Rows(s, s.pool, 1, 2)
	},

	"half of an inner Do is not committed": func(s *dbSuite) {
		testdb.Slow(s)
		var left <-chan error
		halfway, resume := make(chan struct{}), make(chan struct{})
		testdb.Says(s, s.Own(s.Context(), func(ctx context.Context, own Tx) error {
			left = aside(func() error {
				return errOf(own.Do(context.WithoutCancel(ctx), key, nil, func(ctx context.Context, tx Tx) (Order, error) {
					_, _ = Create(ctx, tx)
					close(halfway)
					<-resume
					return Create(ctx, tx)
				}))
			})
			<-halfway
			return nil
		}), "neither committed nor rolled back")
		close(resume)
		testdb.Equal(s, "the inner call fails", <-left != nil, true)
		testdb.Rows(s, s.pool, 0, 0)
	},

	"a codec that uses fn's context does not wait for ever": func(s *dbSuite) {
		testdb.Slow(s)
		var late context.Context
		testdb.Says(s, s.attempt(func(ctx context.Context) error { late = ctx; return nil }, pgidem.WithCodec(func(Order) ([]byte, error) {
			testdb.Says(s, s.insert(late), ended)
			return nil, nil
		}, func([]byte) (Order, error) { return Order{}, nil })), "from a codec")
		testdb.Rows(s, s.pool, 0, 0)
	},

	"a transaction that is busy for ever is cut short": func(s *dbSuite) {
		testdb.Slow(s)
		var left <-chan error
		testdb.Says(s, s.attempt(func(ctx context.Context) error {
			ctx = context.WithoutCancel(ctx)
			tx := s.nest(ctx)
			left = aside(func() (err error) {
				defer tx.Rollback(ctx)
				for err == nil {
					_, err = tx.Int(ctx, "SELECT 1 FROM pg_sleep(0.02)")
				}
				return err
			})
			return nil
		}), "neither committed nor rolled back")
		testdb.Is(s, <-left, pgx.ErrTxClosed)
		testdb.Rows(s, s.pool, 0, 0)
	},
}
