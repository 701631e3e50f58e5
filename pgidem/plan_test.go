package pgidem_test

import (
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestNoScanThroughAPlanCachedOnAnEmptyTable(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, testdb.Conns(1))
	testdb.Exec(t, pool, "ALTER TABLE pgidem.keys SET (autovacuum_enabled = false)")
	testdb.Exec(t, pool, "VACUUM ANALYZE pgidem.keys")
	// Each statement of the claim runs often enough for its plan to be cached.
	for range 10 {
		run(t, pool, key, pgidem.WithTTL(time.Nanosecond))
		run(t, pool, pgidem.Key{Value: testdb.Name()})
	}
	fill(t, pool, 5000, time.Hour)
	fill(t, pool, 5000, 0)

	tx := begin(t, pool)
	read := func() int {
		return testdb.Value[int](t, tx, `SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class
			WHERE relnamespace = 'pgidem'::regnamespace AND relname LIKE 'keys%'`)
	}
	before := read()
	for _, key := range []pgidem.Key{key, key, {Value: "new"}} {
		_, err := pgidem.Do(t.Context(), tx, key, nil, create)
		testdb.Must(t, err)
	}
	testdb.Exec(t, tx, "SELECT pgidem.purge_batch(10)")
	// Each statement walks the dead versions of the key. A scan would read 10,000 rows.
	if n := read() - before; n == 0 || n > 500 {
		t.Errorf("%d rows and index entries were read", n)
	}
}

func TestCompletionWritesToNoIndex(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, testdb.Conns(1), testdb.Setting("track_functions", "pl"))
	for _, large := range []bool{false, true} {
		if large {
			testdb.Enlarge(t, pool)
		}
		tx := begin(t, pool)
		// The counts may include earlier transactions of the connection.
		count := func() []int {
			return testdb.Value[[]int](t, tx, `SELECT ARRAY[pg_stat_get_xact_tuples_hot_updated('pgidem.keys'::regclass),
				coalesce(pg_stat_get_xact_function_calls('pgidem.complete'::regproc), 0)]`)
		}
		before := count()
		for range 20 {
			_, err := pgidem.Do(t.Context(), tx, pgidem.Key{Value: testdb.Name()}, nil, create)
			testdb.Must(t, err)
		}
		after := count()
		if hot, calls := after[0]-before[0], after[1]-before[1]; hot < 18 || (calls == 0) != large {
			t.Errorf("large is %v: %d of 20 updates were HOT, with %d calls of pgidem.complete", large, hot, calls)
		}
		testdb.Must(t, tx.Commit(t.Context()))
	}
}
