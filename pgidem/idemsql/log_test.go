package idemsql_test

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"os/exec"
	"testing"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// Neither test is parallel, because they read the default log.

func TestLateLog(t *testing.T) { behaviour.TestLateLog(t, behaviour.SQLService("pgx")) }

func TestARollbackBesideTheRawTxIsLoggedOnce(t *testing.T) {
	connString := testdb.URL(t)
	// The line comes once in a process, so this needs one in which no other test has run.
	if os.Getenv("PGIDEM_ALONE") == "" {
		self, err := os.Executable()
		testdb.Must(t, err)
		alone := exec.CommandContext(t.Context(), self, "-test.run=^"+t.Name()+"$", "-test.timeout=1m")
		alone.Env = append(os.Environ(), "PGIDEM_ALONE=1", "TEST_DATABASE_URL="+connString)
		if output, err := alone.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, output)
		}
		return
	}
	log := testdb.CaptureLog(t)
	for i, end := range []func(*sql.Tx) error{(*sql.Tx).Commit, (*sql.Tx).Rollback, (*sql.Tx).Rollback} {
		db := idemsql.NewDB(behaviour.OpenSQL(t, "pgx", connString))
		_, err := idemsql.Run(t.Context(), db, pgidem.Key{Value: testdb.Name()}, nil, func(ctx context.Context, _ *sql.Tx) (int64, error) {
			tx, err := db.BeginTx(ctx, nil)
			testdb.Must(t, err)
			id, err := create(ctx, tx)
			return id, errors.Join(err, end(tx))
		})
		testdb.Is(t, errors.Join(err, db.Close()), nil)
		testdb.Equal(t, "lines in the log", log.Count("cannot see"), min(i, 1))
	}
}
