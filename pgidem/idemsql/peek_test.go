package idemsql_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// queryPanics is a wrapper around pgx's driver, with a hook that panics at a query.
type queryPanics struct{ driver.Connector }

func (queryPanics) Driver() driver.Driver { return nil }

func (c queryPanics) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return panickingConn{conn.(*stdlib.Conn)}, nil
}

type panickingConn struct{ *stdlib.Conn }

func (panickingConn) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	panic("a hook")
}

func TestPanicInALookupComesOut(t *testing.T) {
	t.Parallel()
	url := testdb.URL(t)
	config, err := pgx.ParseConfig(url)
	testdb.Must(t, err)
	db := sql.OpenDB(queryPanics{stdlib.GetConnector(*config)})
	defer db.Close()
	behaviour.Bounded(t, func() {
		defer func() { testdb.Equal(t, "panicked", recover() != nil, true) }()
		_, _, _ = idemsql.Lookup[int](t.Context(), db, pgidem.Key{Value: "k"})
	})
	if _, err = db.ExecContext(t.Context(), "SAVEPOINT s"); err == nil {
		t.Error("the pool has a connection that is in a transaction")
	}
}
