package citus

import (
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func TestLookupOnCitus(t *testing.T) {
	c := newCluster(t, false)
	pool, db := testdb.Connect(t, c.coordinator), behaviour.OpenSQL(t, "pgx", c.coordinator)
	for _, scope := range []string{"acme", "globex", "initech"} {
		key := pgidem.Key{Scope: scope, Value: "k"}
		_, found, err := pgidem.Lookup[string](t.Context(), pool, key)
		testdb.Must(t, err)
		testdb.Equal(t, "found before the call", found, false)
		_, err = pgidem.Run(t.Context(), pool, key, nil, credit(scope, scope))
		testdb.Must(t, err)
		onPgx, _, err := pgidem.Lookup[string](t.Context(), pool, key)
		testdb.Must(t, err)
		onSQL, _, err := idemsql.Lookup[string](t.Context(), db, key)
		testdb.Must(t, err)
		testdb.Equal(t, "results", []string{onPgx.Value, onSQL.Value}, []string{scope, scope})
	}
}
