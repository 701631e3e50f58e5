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

func TestMain(m *testing.M) { testdb.Main(m) }

func TestBehaviour(t *testing.T) {
	t.Run("Do", func(t *testing.T) { behaviour.Test(t, behaviour.SQL("pgx")) })
	t.Run("Run", func(t *testing.T) { behaviour.Test(t, behaviour.RunSQL("pgx")) })
}

func TestDB(t *testing.T) { behaviour.TestDB(t, behaviour.SQLService("pgx")) }

func TestSteps(t *testing.T) { behaviour.TestSteps(t, behaviour.SQLService("pgx")) }

func TestDriver(t *testing.T) { behaviour.TestDriver(t, "pgx") }

func create(ctx context.Context, tx *sql.Tx) (id int64, err error) {
	err = tx.QueryRowContext(ctx, "INSERT INTO orders (item) VALUES ('tea') RETURNING id").Scan(&id)
	return id, err
}

func TestWorkThatCannotBeUndoneCannotCommit(t *testing.T) {
	connString := testdb.URL(t)
	tx, err := behaviour.OpenSQL(t, "pgx", connString).BeginTx(t.Context(), nil)
	testdb.Must(t, err)
	key, failed := pgidem.Key{Value: "k"}, errors.New("failed")
	_, err = idemsql.Do[int](t.Context(), tx, key, nil, nil)
	testdb.Says(t, err, "fn is nil")
	_, err = idemsql.Do(t.Context(), nil, key, nil, create)
	testdb.Says(t, err, "tx is nil")

	_, err = idemsql.Do(t.Context(), tx, key, nil, func(ctx context.Context, _ *sql.Tx) (int64, error) {
		_, err := tx.ExecContext(ctx, "INSERT INTO orders (item) VALUES ('tea'); RELEASE pgidem") // past the guard
		return 0, errors.Join(err, failed)
	})
	testdb.Is(t, err, failed)
	testdb.Is(t, tx.Commit(), sql.ErrTxDone)
	testdb.Rows(t, testdb.Connect(t, connString), 0, 0)
}
