package idemsql_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// Neither test is parallel, because they read the default log.

func TestLateLog(t *testing.T) { behaviour.TestLateLog(t, behaviour.SQLService("pgx")) }

func TestHookLog(t *testing.T) { behaviour.TestHookLog(t, behaviour.SQLService("pgx")) }

func TestARollbackBesideTheRawTxIsLoggedOnce(t *testing.T) {
	log, db := testdb.CaptureLog(t), idemsql.NewDB(behaviour.OpenSQL(t, "pgx", testdb.URL(t)))
	defer db.Close()
	for i, end := range []func(*sql.Tx) error{(*sql.Tx).Commit, (*sql.Tx).Rollback, (*sql.Tx).Rollback} {
		_, err := idemsql.Run(t.Context(), db, pgidem.Key{Value: testdb.Name()}, nil, func(ctx context.Context, _ *sql.Tx) (int64, error) {
			tx, err := db.BeginTx(ctx, nil)
			testdb.Must(t, err)
			id, err := create(ctx, tx)
			return id, errors.Join(err, end(tx))
		})
		testdb.Is(t, err, nil)
		testdb.Equal(t, "lines in the log", log.Count("cannot see"), min(i, 1))
	}
}
