package behaviour

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func (s *suite) open(level pgx.TxIsoLevel) Tx {
	tx, err := s.begin(context.Background(), level)
	testdb.Must(s, err)
	s.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	return tx
}

func (s *suite) do(tx Tx, key pgidem.Key, work Work, opts ...pgidem.Option) error {
	_, err := tx.Do(s.Context(), key, nil, work, opts...)
	return err
}

// set changes a setting until tx ends.
func (s *suite) set(tx Tx, name, value string) {
	s.Helper()
	_, err := tx.Int(s.Context(), "SELECT length(set_config('"+name+"', '"+value+"', true))")
	testdb.Must(s, err)
}

func (s *suite) has(tx Tx, name, value string) {
	s.Helper()
	same, err := tx.Int(s.Context(), "SELECT (current_setting('"+name+"') = '"+value+"')::int")
	testdb.Is(s, err, nil)
	testdb.Equal(s, name+" is "+value, same, 1)
}

// writeAndCommit shows that tx is still usable.
func (s *suite) writeAndCommit(tx Tx) {
	s.Helper()
	_, err := Create(s.Context(), tx)
	testdb.Must(s, err)
	testdb.Must(s, tx.Commit(s.Context()))
}

// callerTxCases are about a transaction that belongs to the caller.
var callerTxCases = map[string]func(*suite){
	"the caller's rollback frees the key": func(s *suite) {
		tx := s.open("")
		testdb.Must(s, s.do(tx, key, Create))
		_, err := s.call(key, s.forbidden)
		testdb.Is(s, err, pgidem.ErrInFlight)
		testdb.Must(s, tx.Rollback(s.Context()))
		testdb.Rows(s, s.pool, 0, 0)
		s.runs(key)
	},

	"the transaction survives every refusal": func(s *suite) {
		used, held := pgidem.Key{Value: "used"}, pgidem.Key{Value: "held"}
		s.runs(used)
		finish := s.hold(held)
		tx := s.open("")
		_, err := Create(s.Context(), tx)
		testdb.Must(s, err)

		testdb.Is(s, s.do(tx, key, failing), errWork)
		err = s.do(tx, key, func(ctx context.Context, tx Tx) (Order, error) {
			_, err := tx.Int(ctx, "SELECT 1/0")
			return Order{}, err
		})
		testdb.Equal(s, "SQLSTATE", SQLState(err), "22012")
		func() {
			defer func() { _ = recover() }()
			_ = s.do(tx, key, func(ctx context.Context, tx Tx) (Order, error) {
				_, _ = Create(ctx, tx)
				panic("boom")
			})
		}()
		testdb.Is(s, s.do(tx, held, s.forbidden), pgidem.ErrInFlight)
		_, err = tx.Do(s.Context(), used, []byte("other"), s.forbidden)
		testdb.Is(s, err, pgidem.ErrMismatch)
		testdb.Is(s, s.do(tx, pgidem.Key{Value: strings.Repeat("k", 256)}, s.forbidden), pgidem.ErrInvalidKey)
		testdb.Says(s, s.do(tx, key, s.forbidden, pgidem.WithIsolation(pgx.Serializable)), "WithIsolation is for Run")
		testdb.Says(s, s.do(tx, key, s.forbidden, pgidem.WithIdleTimeout(time.Second)), "WithIdleTimeout is for Run")

		finish(errWork)
		testdb.Equal(s, "locks", testdb.Locks(s, s.pool), 0)
		s.writeAndCommit(tx)
		testdb.Rows(s, s.pool, 3, 1)
	},

	"the transaction survives a missing schema": func(s *suite) {
		testdb.Exec(s, s.pool, "DROP SCHEMA pgidem CASCADE")
		tx := s.open("")
		testdb.Is(s, s.do(tx, key, s.forbidden), pgidem.ErrNotMigrated)
		s.writeAndCommit(tx)
	},

	"the same key twice in one transaction": func(s *suite) {
		tx := s.open("")
		first, err := tx.Do(s.Context(), key, nil, Create)
		testdb.Must(s, err)
		second, err := tx.Do(s.Context(), key, nil, s.forbidden)
		testdb.Must(s, err)
		first.Replayed = true
		testdb.Equal(s, "replay", second, first)
	},

	"expiry follows the clock, not the transaction's start": func(s *suite) {
		s.runs(key)
		tx := s.open("")
		testdb.Must(s, s.do(tx, key, s.forbidden))
		testdb.Expire(s, s.pool)
		testdb.Is(s, s.do(tx, key, failing), errWork)
	},

	"a snapshot older than the winner's commit": func(s *suite) {
		for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable} {
			key, tx := pgidem.Key{Value: string(level)}, s.open(level)
			_, err := tx.Int(s.Context(), "SELECT 1")
			testdb.Must(s, err)
			s.runs(key)
			if err := s.do(tx, key, s.forbidden); level == pgx.ReadCommitted {
				testdb.Is(s, err, nil)
			} else {
				testdb.Equal(s, "SQLSTATE", SQLState(err), "40001")
			}
		}
	},

	"a snapshot that still shows a purged row": func(s *suite) {
		s.runs(key, pgidem.WithTTL(time.Nanosecond))
		tx := s.open(pgx.RepeatableRead)
		_, err := tx.Int(s.Context(), "SELECT 1")
		testdb.Must(s, err)
		testdb.Exec(s, s.pool, "CALL pgidem.purge()")
		testdb.Must(s, s.do(tx, key, func(ctx context.Context, tx Tx) (Order, error) {
			testdb.Is(s, s.do(tx, key, s.forbidden), pgidem.ErrInFlight)
			return Create(ctx, tx)
		}))
		testdb.Must(s, s.do(tx, key, s.forbidden))
	},

	"a snapshot that still shows a deleted row, beside its own expired one": func(s *suite) {
		s.runs(key)
		tx := s.open(pgx.RepeatableRead)
		_, err := tx.Int(s.Context(), "SELECT 1")
		testdb.Must(s, err)
		testdb.Exec(s, s.pool, "DELETE FROM pgidem.keys")
		testdb.Must(s, s.do(tx, key, Create, pgidem.WithTTL(time.Nanosecond)))
		testdb.Is(s, s.do(tx, key, failing), errWork)
	},

	"waiting for a key that has no advisory lock": func(s *suite) {
		holder := s.open("")
		for i := range 32 {
			testdb.Must(s, s.do(holder, pgidem.Key{Value: strconv.Itoa(i)}, Create))
		}
		testdb.Must(s, s.do(holder, key, Create))
		brief := pgidem.WithWait(30 * time.Millisecond)
		_, err := runTx{pool: s.pool}.Do(s.Context(), key, nil, s.forbidden, brief)
		testdb.Is(s, err, pgidem.ErrInFlight)

		tx := s.open("")
		s.set(tx, "lock_timeout", "1h")
		testdb.Is(s, s.do(tx, key, s.forbidden, brief), pgidem.ErrInFlight)
		testdb.Must(s, s.do(tx, pgidem.Key{Value: "free"}, func(ctx context.Context, tx Tx) (Order, error) {
			s.has(tx, "lock_timeout", "1h")
			return Create(ctx, tx)
		}, brief))
		s.has(tx, "lock_timeout", "1h")
		s.set(tx, "lock_timeout", "20ms")
		testdb.Equal(s, "the caller's stricter timeout", SQLState(s.do(tx, key, s.forbidden, pgidem.WithWait(time.Hour))), "55P03")
	},

	"fn commits the transaction itself": func(s *suite) {
		tx := s.open("")
		testdb.Says(s, s.do(tx, key, func(context.Context, Tx) (Order, error) {
			s.writeAndCommit(tx)
			return Order{}, nil
		}), "fn ended the transaction")
		_, err := s.call(key, s.forbidden)
		testdb.Is(s, err, pgidem.ErrNoResult)
		testdb.Expire(s, s.pool)
		s.runs(key)
	},

	"fn updates its own claim": func(s *suite) {
		first, err := s.call(key, func(ctx context.Context, tx Tx) (Order, error) {
			_, err := tx.Int(ctx, "UPDATE pgidem.keys SET operation = 'moved' RETURNING 1")
			return Order{1}, err
		})
		testdb.Must(s, err)
		s.replays(key, first)
	},

	"fn removes its own claim": func(s *suite) {
		tx := s.open("")
		testdb.Says(s, s.do(tx, key, func(ctx context.Context, tx Tx) (Order, error) {
			_, _ = tx.Int(ctx, "DELETE FROM pgidem.keys RETURNING 1")
			return Create(ctx, tx)
		}), "the claim is gone")
		s.writeAndCommit(tx)
		testdb.Rows(s, s.pool, 1, 0)
	},
}
