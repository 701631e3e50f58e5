package behaviour

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

var checkViolations = pgidem.WithItemErrors(func(err error) bool { return SQLState(err) == "23514" })

// numbered returns n items, and work that inserts them in one statement, in which the bad ones break a CHECK.
func (s *suite) numbered(n int, isBad func(int) bool) (all []pgidem.Item, work BatchWork, calls *int) {
	testdb.Exec(s, s.pool, "ALTER TABLE orders ADD CHECK (item <> 'bad')")
	for i := range n {
		all = append(all, pgidem.Item{Key: named(strconv.Itoa(i))})
	}
	calls = new(int)
	return all, func(ctx context.Context, tx Tx, fresh []int) (orders []Order, _ error) {
		*calls++
		values := ""
		for _, i := range fresh {
			values += map[bool]string{true: ", ('bad')", false: fmt.Sprintf(", ('%d')", i)}[isBad(i)]
			orders = append(orders, Order{int64(i)})
		}
		_, err := tx.Int(ctx, "WITH added AS (INSERT INTO orders (item) VALUES "+values[1:]+" RETURNING id) SELECT count(*) FROM added")
		return orders, err
	}, calls
}

// failedItems commits a batch, and returns the items that have broken the CHECK. The others must have their own values.
func (s *suite) failedItems(all []pgidem.Item, work BatchWork) (failed []int) {
	s.Helper()
	tx := s.open("")
	results, err := s.doBatch(tx, all, work, checkViolations)
	testdb.Must(s, errors.Join(err, tx.Commit(s.Context())))
	for i, r := range results {
		if SQLState(r.Err) == "23514" {
			failed = append(failed, i)
		} else if r.Err != nil || strconv.Itoa(int(r.Value.ID)) != all[i].Key.Value {
			s.Errorf("item %d: %+v", i, r)
		}
	}
	return failed
}

var itemErrorCases = map[string]func(*suite){
	"one bad item in 1,000 fails alone, and its key stays free": func(s *suite) {
		bad := 617
		all, work, calls := s.numbered(1000, func(i int) bool { return i == bad })
		all = append(all, all[3], all[bad])
		testdb.Equal(s, "failed", s.failedItems(all, work), []int{bad, 1001})
		testdb.Equal(s, "calls", *calls, 21)
		testdb.Rows(s, s.pool, 999, 999)
		testdb.Equal(s, "in the order of the items", slices.IsSorted(testdb.Value[[]int](s, s.pool, "SELECT array_agg(item::int ORDER BY id) FROM orders")), true)

		testdb.Equal(s, "failed again", s.failedItems(all, work), []int{bad, 1001})
		bad = -1
		testdb.Equal(s, "failed once it is mended", s.failedItems(all, work), nil)
		testdb.Rows(s, s.pool, 1000, 1000)
	},

	"another message with the key of a bad one is to be sent again": func(s *suite) {
		all, work, _ := s.numbered(2, func(i int) bool { return i == 0 })
		all[1] = pgidem.Item{Key: all[0].Key, Fingerprint: []byte("mended")}
		testdb.Equal(s, "the second", s.batch(all, work, checkViolations)[1], "in flight")
	},

	"a batch of nothing but bad items is linear": func(s *suite) {
		all, work, calls := s.numbered(50, func(int) bool { return true })
		testdb.Equal(s, "failed", len(s.failedItems(all, work)), 50)
		testdb.Equal(s, "calls", *calls, 99)
		testdb.Rows(s, s.pool, 0, 0)
	},

	"any other failure still undoes the whole batch": func(s *suite) {
		all, work, _ := s.numbered(8, func(i int) bool { return i == 1 })
		for want, late := range map[string]BatchWork{
			errWork.Error():     func(context.Context, Tx, []int) ([]Order, error) { return nil, errWork },
			"returned 0 values": func(context.Context, Tx, []int) ([]Order, error) { return nil, nil },
		} {
			tx := s.open("")
			_, err := s.doBatch(tx, all, func(ctx context.Context, tx Tx, fresh []int) ([]Order, error) {
				if fresh[0] >= 4 {
					return late(ctx, tx, fresh)
				}
				return work(ctx, tx, fresh)
			}, pgidem.WithItemErrors(func(err error) bool { return !errors.Is(err, errWork) }))
			testdb.Says(s, err, want)
			testdb.Must(s, tx.Commit(s.Context()))
			testdb.Rows(s, s.pool, 0, 0)
		}
	},
}
