package pgidem_test

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

func TestOtherEncodings(t *testing.T) {
	t.Parallel()
	for _, encoding := range []string{"LATIN1", "EUC_JP"} {
		connString, key := testdb.EncodedURL(t, encoding), pgidem.Key{Scope: "acme", Operation: "café", Value: "🔑"}
		// pgx leaves client_encoding as the database's, and lib/pq sets it to UTF8.
		for i, client := range []string{encoding, "UTF8"} {
			pool := testdb.Connect(t, connString, testdb.Setting("client_encoding", client))
			testdb.Equal(t, "Replayed", run(t, pool, key).Replayed, i == 1)
			testdb.Must(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
				results, err := pgidem.DoBatch(t.Context(), tx, []pgidem.Item{{Key: pgidem.Key{Value: "🔑"}}}, indexes)
				testdb.Equal(t, "Replayed", err == nil && results[0].Replayed, i == 1)
				return err
			}))
			testdb.Equal(t, "key", testdb.Value[string](t, pool, "SELECT DISTINCT key FROM pgidem.keys"), `\360\237\224\221`)
			if client == "UTF8" {
				_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Scope: "🔑", Value: "k"}, nil, create)
				testdb.Says(t, err, "keep scopes to ASCII")
			}
		}
	}
}
