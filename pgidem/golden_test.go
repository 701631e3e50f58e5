package pgidem_test

import (
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// Two releases run side by side during a deploy, so none of these values may change.
// They were computed from the formulas in internal/record/doc.go, not by this package.
func TestGoldenRowAndLock(t *testing.T) {
	t.Parallel()
	tx := begin(t, testdb.New(t))
	_, err := pgidem.Do(t.Context(), tx, key, []byte("body"), returning("ok"))
	testdb.Must(t, err)

	testdb.Equal(t, "row", testdb.Value[[]string](t, tx, `SELECT ARRAY[scope, operation, key,
		encode(uuid_send(id), 'hex'), encode(fingerprint, 'hex'), encode(result, 'hex')] FROM pgidem.keys`), []string{
		"acme", "POST /orders", "k",
		"4c9e8ec7ac7bfccb1196658aba5a1dca",
		"230d8358dc8e8890b4c58deeb62912ee2f20357ae92a5cc861b98e68fe31acb5",
		"01226f6b22",
	})
	testdb.Equal(t, "lock", testdb.Value[int64](t, tx, `SELECT classid::bigint << 32 | objid::bigint
		FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()`), 5803193564608692461)
}

func TestReadableColumns(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	run(t, pool, pgidem.Key{Operation: "caf\u00e9", Value: "a\x00b\xff"})
	testdb.Equal(t, "columns", testdb.Value[[]string](t, pool, "SELECT ARRAY[operation, key] FROM pgidem.keys"),
		[]string{"caf\u00e9", `a\x00b\xff`})
}

func TestDerive(t *testing.T) {
	t.Parallel()
	testdb.Equal(t, "derived", key.Derive("charge"), "b7ccfade-37c9-83c9-aa7f-0d92a5928b20")
	seen := map[string]bool{}
	for _, derived := range []string{
		pgidem.Key{Scope: "a", Value: "b"}.Derive(""), pgidem.Key{Operation: "a", Value: "b"}.Derive(""),
		pgidem.Key{Value: "ab"}.Derive(""), pgidem.Key{Value: "a"}.Derive("b"),
		pgidem.Key{}.Derive("a"), pgidem.Key{}.Derive("a"), // two requests with no key
	} {
		seen[derived] = true
	}
	testdb.Equal(t, "distinct keys", len(seen), 6)
}
