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

	_, err = idemsql.Do(t.Context(), tx, key, nil, func(ctx context.Context, tx *sql.Tx) (int64, error) {
		_, err := tx.ExecContext(ctx, "INSERT INTO orders (item) VALUES ('tea'); RELEASE pgidem")
		return 0, errors.Join(err, failed)
	})
	testdb.Is(t, err, failed)
	testdb.Is(t, tx.Commit(), sql.ErrTxDone)
	testdb.Rows(t, testdb.Connect(t, connString), 0, 0)
}

func TestHooksOnTheTransactionOfRun(t *testing.T) {
	db := behaviour.OpenSQL(t, "pgx", testdb.URL(t))
	var ran []int
	_, err := idemsql.Run(t.Context(), db, pgidem.Key{Value: "k"}, nil, func(ctx context.Context, tx *sql.Tx) (int, error) {
		hook := func(n int) error { return pgidem.AfterCommit(ctx, func(context.Context) { ran = append(ran, n) }) }
		send := func(query string) error { _, err := tx.ExecContext(ctx, query); return err }
		testdb.Must(t, errors.Join(hook(0), send("SAVEPOINT mine"), hook(-1), send("ROLLBACK TO mine")))
		rows, err := tx.QueryContext(ctx, "SELECT generate_series(1, 3)")
		testdb.Must(t, err)
		defer rows.Close()
		for n := 0; rows.Next(); {
			testdb.Must(t, errors.Join(rows.Scan(&n), hook(n)))
		}
		return 0, errors.Join(rows.Err(), hook(4))
	})
	testdb.Is(t, err, nil)
	testdb.Equal(t, "hooks that have run", ran, []int{0, 1, 2, 3, 4})
}
