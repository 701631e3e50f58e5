package behaviour

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// BatchWork is the fn of a batch.
type BatchWork func(ctx context.Context, tx Tx, fresh []int) ([]Order, error)

type batcher interface {
	DoBatch(ctx context.Context, items []pgidem.Item, work BatchWork, opts ...pgidem.Option) ([]pgidem.ItemResult[Order], error)
}

func named(value string) pgidem.Key { return pgidem.Key{Scope: key.Scope, Value: value} }

func items(keys ...pgidem.Key) []pgidem.Item {
	all := make([]pgidem.Item, len(keys))
	for i, key := range keys {
		all[i].Key = key
	}
	return all
}

// CreateEach is the usual BatchWork: it inserts an order for each fresh item.
func CreateEach(ctx context.Context, tx Tx, fresh []int) (orders []Order, err error) {
	orders = make([]Order, len(fresh))
	for i := range fresh {
		if orders[i], err = Create(ctx, tx); err != nil {
			return nil, err
		}
	}
	return orders, nil
}

// createAll is CreateEach where just these items must be fresh.
func (s *suite) createAll(want ...int) BatchWork {
	return func(ctx context.Context, tx Tx, fresh []int) ([]Order, error) {
		testdb.Equal(s, "fresh", fresh, want)
		return CreateEach(ctx, tx, fresh)
	}
}

func (s *suite) doBatch(tx Tx, all []pgidem.Item, work BatchWork, opts ...pgidem.Option) ([]pgidem.ItemResult[Order], error) {
	return tx.(batcher).DoBatch(s.Context(), all, work, opts...)
}

// batch commits a batch, and says what became of each item.
func (s *suite) batch(all []pgidem.Item, work BatchWork, opts ...pgidem.Option) []string {
	s.Helper()
	tx := s.open("")
	results, err := s.doBatch(tx, all, work, opts...)
	testdb.Is(s, errors.Join(err, tx.Commit(s.Context())), nil)
	return describe(results)
}

func describe(results []pgidem.ItemResult[Order]) (words []string) {
	for _, r := range results {
		word := fmt.Sprint(map[bool]string{false: "ran ", true: "replayed "}[r.Replayed], r.Value.ID)
		for name, err := range map[string]error{
			"mismatch": pgidem.ErrMismatch, "invalid": pgidem.ErrInvalidKey, "in flight": pgidem.ErrInFlight,
			"no result": pgidem.ErrNoResult, "unreadable": pgidem.ErrUnreadableResult,
		} {
			if errors.Is(r.Err, err) {
				word = name
			}
		}
		words = append(words, word)
	}
	return words
}

var batchCases = map[string]func(*suite){
	"a batch settles each item by itself": func(s *suite) {
		s.runs(named("done"))
		s.runs(named("expired"), pgidem.WithTTL(time.Nanosecond))
		s.runs(named("damaged"))
		testdb.Exec(s, s.pool, `UPDATE pgidem.keys SET result = '\x7f' WHERE key = 'damaged'`)
		odd, other := pgidem.Key{Scope: `{"a",\ NULL} é`, Operation: "\x00", Value: "\xff'"}, []byte("other")
		testdb.Equal(s, "results", s.batch([]pgidem.Item{
			{Key: named("new")},
			{Key: named("done"), Fingerprint: other},
			{Key: named("done")},
			{Key: named("")},
			{Key: named("new")},
			{Key: named("new"), Fingerprint: other},
			{Key: named("expired"), Fingerprint: other},
			{Key: named("expired")},
			{Key: named("damaged")},
			{Key: odd},
			{Key: pgidem.Key{Value: "new"}},
		}, s.createAll(0, 6, 9, 10)), []string{
			"ran 4", "mismatch", "replayed 1", "invalid", "replayed 4", "mismatch", "ran 5", "mismatch", "unreadable", "ran 6", "ran 7",
		})
		testdb.Equal(s, "nothing fresh", s.batch(items(odd, named("")), s.createAll()), []string{"replayed 6", "invalid"})
		testdb.Equal(s, "no items", s.batch(nil, s.createAll()), nil)
		testdb.Rows(s, s.pool, 7, 6)

		tx := s.open("")
		results, err := s.doBatch(tx, items(key, key), s.createAll(0), pgidem.WithTTL(time.Hour))
		testdb.Must(s, err)
		testdb.Equal(s, "locks", testdb.Locks(s, s.pool), 0)
		testdb.Must(s, tx.Commit(s.Context()))
		testdb.Equal(s, "TTL", results[0].ExpiresAt.Sub(results[0].CreatedAt), time.Hour)
		s.replays(key, results[0].Result)
		s.replays(key, results[1].Result)
	},

	"a batch that fails keeps nothing": func(s *suite) {
		tx, all := s.open(""), items(named("a"), named("b"))
		for want, spoil := range map[string]func(Tx, []Order) ([]Order, error){
			"1 values for 2 fresh items": func(_ Tx, orders []Order) ([]Order, error) { return orders[:1], nil },
			"3 values for 2 fresh items": func(_ Tx, orders []Order) ([]Order, error) { return append(orders, Order{}), nil },
			errWork.Error():              func(Tx, []Order) ([]Order, error) { return nil, errWork },
			"panicked":                   func(Tx, []Order) ([]Order, error) { panic("boom") },
			"the claim is gone": func(tx Tx, orders []Order) ([]Order, error) {
				_, err := tx.Int(s.Context(), "DELETE FROM pgidem.keys WHERE key = 'b' RETURNING 1")
				return orders, err
			},
		} {
			err := errors.New("panicked")
			func() {
				defer func() { _ = recover() }()
				_, err = s.doBatch(tx, all, func(ctx context.Context, tx Tx, fresh []int) ([]Order, error) {
					orders, _ := CreateEach(ctx, tx, fresh)
					return spoil(tx, orders)
				})
			}()
			testdb.Says(s, err, want)
		}
		_, err := s.doBatch(tx, make([]pgidem.Item, 10_001), s.createAll())
		testdb.Says(s, err, "over the limit of 10000")
		s.writeAndCommit(tx)
		testdb.Rows(s, s.pool, 1, 0)
	},

	"a batch inside a call, and a call inside a batch": func(s *suite) {
		_, err := s.call(key, func(ctx context.Context, tx Tx) (Order, error) {
			results, err := s.doBatch(tx, items(key, named("a")), func(ctx context.Context, tx Tx, fresh []int) ([]Order, error) {
				testdb.Is(s, s.do(tx, named("a"), s.forbidden), pgidem.ErrInFlight)
				return CreateEach(ctx, tx, fresh)
			})
			testdb.Is(s, err, nil)
			testdb.Equal(s, "results", describe(results), []string{"in flight", "ran 1"})
			return Create(ctx, tx)
		})
		testdb.Is(s, err, nil)
		testdb.Rows(s, s.pool, 2, 2)
	},

	"a batch waits for a key in flight": func(s *suite) {
		finish, tx := s.hold(key), s.open("")
		_, err := s.doBatch(tx, items(key, named("a")), s.createAll(), pgidem.WithWait(30*time.Millisecond))
		testdb.Is(s, err, pgidem.ErrInFlight)
		Together(2, func(i int) {
			if i == 0 {
				testdb.AwaitBlocked(s, s.pool)
				finish(nil)
				return
			}
			results, err := s.doBatch(tx, items(key, named("a")), s.createAll(1), pgidem.WithWait(time.Minute))
			testdb.Is(s, err, nil)
			testdb.Equal(s, "results", describe(results), []string{"replayed 1", "ran 2"})
		})
		s.has(tx, "lock_timeout", "0")
		_, err = s.call(named("a"), s.forbidden, pgidem.WithWait(30*time.Millisecond))
		testdb.Is(s, err, pgidem.ErrInFlight)
		testdb.Must(s, tx.Commit(s.Context()))
	},

	"a batch with a snapshot older than the winner's commit": func(s *suite) {
		old := s.open(pgx.RepeatableRead)
		_, err := old.Int(s.Context(), "SELECT 1")
		testdb.Must(s, err)
		s.runs(key)
		_, err = s.doBatch(old, items(key), s.createAll())
		testdb.Equal(s, "SQLSTATE", SQLState(err), "40001")
	},

	"batches that share keys in any order, some expired": func(s *suite) {
		var all []pgidem.Item
		for i := range 60 {
			all = append(all, pgidem.Item{Key: pgidem.Key{Scope: strconv.Itoa(i % 3), Value: strconv.Itoa(i)}})
		}
		s.batch(all[20:40], CreateEach, pgidem.WithTTL(time.Nanosecond))
		Together(6, func(i int) {
			mine := slices.Clone(all[i*2 : 50+i*2])
			if i%2 == 1 {
				slices.Reverse(mine)
			}
			s.batch(mine, CreateEach)
		})
		testdb.Rows(s, s.pool, 20+60, 60)
	},
}
