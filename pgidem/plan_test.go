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
