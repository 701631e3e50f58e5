package pgidem_test

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

func TestDoInRolledBackNestedTx(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	nested, err := begin(t, pool).Begin(t.Context())
	testdb.Must(t, err)
	_, err = pgidem.Do(t.Context(), nested, key, nil, create)
	testdb.Must(t, err)
	testdb.Equal(t, "locks", testdb.Locks(t, pool), 1)

	testdb.Must(t, nested.Rollback(t.Context()))
	testdb.Equal(t, "locks", testdb.Locks(t, pool), 0)
	testdb.Equal(t, "Replayed", run(t, pool, key).Replayed, false)
}

func TestManyKeysInOneTx(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	tx := begin(t, pool)
	const keys = 2_000
	for i := range keys {
		_, err := pgidem.Do(t.Context(), tx, pgidem.Key{Value: strconv.Itoa(i)}, nil, returning(i))
		testdb.Must(t, err)
	}
	testdb.Equal(t, "locks", testdb.Locks(t, pool), 32)
	run(t, pool, key)

	// The last key has no lock, so its duplicate waits on the primary key.
	behaviour.Together(2, func(i int) {
		if i == 0 {
			testdb.AwaitBlocked(t, pool)
			testdb.Is(t, tx.Commit(t.Context()), nil)
			return
		}
		result := run(t, pool, pgidem.Key{Value: strconv.Itoa(keys - 1)}, pgidem.WithIsolation(pgx.RepeatableRead))
		testdb.Equal(t, "result", result.Value, keys-1)
	})
	testdb.Rows(t, pool, 1, keys+1)
}

// eachEntry runs fn through Do and Run. Do's caller commits whatever happens.
func eachEntry(t *testing.T, fn func(context.Context, pgx.Tx) (int64, error), wantErr string, orders, keys int) {
	t.Helper()
	for _, own := range []bool{false, true} {
		pool := testdb.New(t)
		var err error
		if own {
			_, err = pgidem.Run(t.Context(), pool, key, nil, fn)
		} else {
			tx := begin(t, pool)
			_, err = pgidem.Do(t.Context(), tx, key, nil, fn)
			_ = tx.Commit(t.Context())
		}
		if wantErr == "" {
			testdb.Is(t, err, nil)
		} else {
			testdb.Says(t, err, wantErr)
		}
		testdb.Rows(t, pool, orders, keys)
	}
}

func TestTxGivenToFn(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		after        func(ctx context.Context, tx pgx.Tx) error
		err          string
		orders, keys int
	}{
		"Commit":                 {after: func(ctx context.Context, tx pgx.Tx) error { return tx.Commit(ctx) }, err: "must not commit"},
		"Rollback":               {after: func(ctx context.Context, tx pgx.Tx) error { return tx.Rollback(ctx) }, err: "called Rollback"},
		"COMMIT":                 {after: exec("COMMIT"), err: "cannot send BEGIN, COMMIT or ROLLBACK as text"},
		"ROLLBACK on Conn":       {after: onConn("ROLLBACK"), err: "ended the transaction"},
		"COMMIT on Conn":         {after: onConn("COMMIT"), err: "ended the transaction", orders: 1, keys: 1},
		"ROLLBACK BEGIN on Conn": {after: onConn("ROLLBACK; BEGIN; INSERT INTO orders (item) VALUES ('x')"), err: "the claim is gone"},
		"swallowed error": {err: "aborted the transaction (SQLSTATE 22012)", after: func(ctx context.Context, tx pgx.Tx) error {
			_ = exec("SELECT 1/0")(ctx, tx)
			_ = exec("SELECT 1")(ctx, tx)
			return nil
		}},
		"open rows": {orders: 1, keys: 1, after: func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Query(ctx, "SELECT generate_series(1, 100000)")
			return err
		}},
		"open rows on Conn": {err: "still open", after: func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Conn().Query(ctx, "SELECT 1")
			return err
		}},
		"open rows and an error": {err: "failed", after: func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Query(ctx, "SELECT 1")
			return errors.Join(err, errors.New("failed"))
		}},
		"nested": {orders: 2, keys: 1, after: func(ctx context.Context, tx pgx.Tx) error {
			_ = pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
				return exec("INSERT INTO orders (item) VALUES ('undone'); SELECT 1/0")(ctx, tx)
			})
			return pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
				_, err := tx.CopyFrom(ctx, pgx.Identifier{"orders"}, []string{"item"}, pgx.CopyFromRows([][]any{{"kept"}}))
				return err
			})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachEntry(t, func(ctx context.Context, tx pgx.Tx) (int64, error) {
				id, err := create(ctx, tx)
				return id, errors.Join(err, c.after(ctx, tx))
			}, c.err, c.orders, c.keys)
		})
	}
}

// onConn is exec past the guard.
func onConn(sql string) func(context.Context, pgx.Tx) error {
	return func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Conn().Exec(ctx, sql)
		return err
	}
}

func exec(sql string) func(context.Context, pgx.Tx) error {
	return func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, sql)
		return err
	}
}

func TestTxAfterFnReturns(t *testing.T) {
	t.Parallel()
	var (
		leaked  []pgx.Tx
		objects []pgx.LargeObjects
	)
	eachEntry(t, func(ctx context.Context, tx pgx.Tx) (int64, error) {
		nested, err := tx.Begin(ctx)
		leaked, objects = append(leaked, tx, nested), append(objects, tx.LargeObjects())
		return 0, err
	}, "", 0, 1)

	ctx := t.Context()
	for _, tx := range leaked {
		_, beginErr := tx.Begin(ctx)
		_, queryErr := tx.Query(ctx, "SELECT")
		_, prepareErr := tx.Prepare(ctx, "s", "SELECT")
		_, copyErr := tx.CopyFrom(ctx, nil, nil, nil)
		for _, err := range []error{
			beginErr, queryErr, prepareErr, copyErr, exec("SELECT")(ctx, tx), tx.QueryRow(ctx, "SELECT").Scan(),
			tx.SendBatch(ctx, &pgx.Batch{}).Close(), tx.Commit(ctx), tx.Rollback(ctx),
		} {
			testdb.Is(t, err, pgx.ErrTxClosed)
		}
	}
	for _, lo := range objects {
		_, err := lo.Create(ctx, 0)
		testdb.Is(t, err, pgx.ErrTxClosed)
	}
}

func TestGoexitInFn(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	tx := begin(t, pool)
	behaviour.Together(1, func(int) {
		_, _ = pgidem.Do(t.Context(), tx, key, nil, func(ctx context.Context, tx pgx.Tx) (int64, error) {
			defer runtime.Goexit()
			return create(ctx, tx)
		})
	})
	testdb.Must(t, tx.Commit(t.Context()))
	testdb.Rows(t, pool, 0, 0)
}

// A nested call that fails before its savepoint exists must leave the enclosing
// call's savepoint, of the same name, alone.
func TestNestedCallInAbortedTx(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	tx := begin(t, pool)
	_, err := pgidem.Do(t.Context(), tx, key, nil, func(ctx context.Context, tx pgx.Tx) (int64, error) {
		_ = exec("SELECT 1/0")(ctx, tx)
		_, _ = pgidem.Do(ctx, tx, pgidem.Key{Value: "inner"}, nil, create)
		return create(ctx, tx)
	})
	testdb.Equal(t, "SQLSTATE", behaviour.SQLState(err), "25P02")
	testdb.Must(t, tx.Commit(t.Context()))
	testdb.Rows(t, pool, 0, 0)
}

// Once fn has committed a pooled transaction, its connection belongs to the next caller.
func TestEndedTxLeavesItsConnectionAlone(t *testing.T) {
	t.Parallel()
	for _, fnErr := range []error{nil, errors.New("failed")} {
		pool := testdb.New(t, testdb.Conns(1))
		var next pgx.Tx
		tx := begin(t, pool)
		_, err := pgidem.Do(t.Context(), tx, key, nil, func(ctx context.Context, _ pgx.Tx) (int, error) {
			testdb.Must(t, tx.Commit(ctx))
			next = begin(t, pool)
			return 0, fnErr
		})
		testdb.Is(t, err, cmp.Or(fnErr, fault.ErrTxEnded))
		_, err = pgidem.Do(t.Context(), tx, key, nil, create)
		testdb.Is(t, err, pgx.ErrTxClosed)
		testdb.Is(t, next.Commit(t.Context()), nil)
	}
}

type withoutConn struct{ pgx.Tx }

func (withoutConn) Conn() *pgx.Conn { return nil }

func TestTxThatHidesItsConn(t *testing.T) {
	t.Parallel()
	tx := begin(t, testdb.New(t))
	_, err := pgidem.Do(t.Context(), withoutConn{tx}, key, nil, create)
	testdb.Says(t, err, "tx.Conn() is nil")
	testdb.Equal(t, "worth a retry", fault.Transient(err), false)
	testdb.Is(t, tx.Commit(t.Context()), nil)
}
