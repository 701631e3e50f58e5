package behaviour

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// TestDriver runs the tests that only database/sql needs, with a registered driver.
func TestDriver(t *testing.T, driver string) {
	for name, test := range merged(driverCases, sqlDBCases, servedCases) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			connString := testdb.URL(t)
			proxy, err := pgproxy.Start(connString)
			testdb.Must(t, err)
			t.Cleanup(proxy.Close)
			s := &driverSuite{t, OpenSQL(t, driver, proxy.URL), proxy, testdb.Connect(t, connString)}
			Bounded(t, func() { test(s) })
		})
	}
}

type driverSuite struct {
	*testing.T
	db    *sql.DB
	proxy *pgproxy.Proxy
	admin testdb.DB
}

func (s *driverSuite) run(value string, work Work, opts ...pgidem.Option) error {
	_, err := idemsql.Run(s.Context(), s.db, named(value), nil, work.onSQL, opts...)
	return err
}

var driverCases = map[string]func(*driverSuite){
	"Run adds no round trip on pgx's driver, and five on lib/pq": func(s *driverSuite) {
		plain := s.proxy.TripsOf(func() {
			tx, err := s.db.BeginTx(s.Context(), nil)
			testdb.Must(s, err)
			_, err = Create(s.Context(), sqlTx{tx})
			testdb.Must(s, errors.Join(err, tx.Commit()))
		})
		want := map[string]int64{"*pq.Driver": 5}[fmt.Sprintf("%T", s.db.Driver())]
		testdb.Equal(s, "added", s.proxy.TripsOf(func() { testdb.Must(s, s.run(testdb.Name(), Create)) })-plain, want)
	},

	"Run sets the idle timeout, and purges and checks the schema": func(s *driverSuite) {
		testdb.Must(s, s.run("k", func(ctx context.Context, tx Tx) (Order, error) {
			ms, err := tx.Int(ctx, "SELECT setting::bigint FROM pg_settings WHERE name = 'idle_in_transaction_session_timeout'")
			testdb.Equal(s, "timeout", ms, 60_000)
			return Order{}, err
		}, pgidem.WithTTL(1)))
		testdb.Must(s, s.run("other", Create, pgidem.WithTTL(1)))
		deleted, err := idemsql.Purge(s.Context(), s.db, pgidem.WithBatchSize(1))
		testdb.Is(s, err, nil)
		testdb.Equal(s, "deleted", deleted, 2)
		testdb.Is(s, idemsql.CheckSchema(s.Context(), s.db), nil)
		testdb.Exec(s, s.admin, "DROP SCHEMA pgidem CASCADE")
		testdb.Is(s, idemsql.CheckSchema(s.Context(), s.db), pgidem.ErrNotMigrated)
	},

	"a commit is refused, or its answer lost": func(s *driverSuite) {
		testdb.Exec(s, s.admin, "ALTER TABLE orders ADD UNIQUE (item) DEFERRABLE INITIALLY DEFERRED")
		s.proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
			return map[bool]pgproxy.Action{true: pgproxy.CutBefore}[m.ConfirmsCommit()]
		})
		testdb.Is(s, s.run("lost", Create), pgidem.ErrOutcomeUnknown)
		s.proxy.Filter(nil)
		testdb.Is(s, s.run("lost", Create), nil)
		if err := s.run("refused", Create); SQLState(err) != "23505" || errors.Is(err, pgidem.ErrOutcomeUnknown) {
			s.Errorf("error = %v, want a plain unique violation", err)
		}
		testdb.Rows(s, s.admin, 1, 1)
	},

	"the context of BeginTx ends": func(s *driverSuite) {
		ctx, cancel := context.WithCancel(s.Context())
		tx, err := s.db.BeginTx(ctx, nil)
		testdb.Must(s, err)
		for range 2 {
			_, err = sqlTx{tx}.Do(s.Context(), key, nil, func(context.Context, Tx) (Order, error) {
				cancel()
				testdb.Eventually(s, "it is rolled back", func() bool { return s.db.Stats().InUse == 0 })
				return Order{}, nil
			})
			testdb.Is(s, err, sql.ErrTxDone)
		}
		cancel()
		testdb.Rows(s, s.admin, 0, 0)
	},

	"the stand-in is a whole sql.DB": func(s *driverSuite) {
		db := idemsql.NewDB(s.db)
		defer db.Close()
		testdb.Must(s, db.PingContext(s.Context()))
		statement, err := db.PrepareContext(s.Context(), "INSERT INTO orders (item) VALUES ($1)")
		testdb.Must(s, err)
		use := func(ctx context.Context, _ Tx) (Order, error) {
			result, err := statement.ExecContext(ctx, "tea")
			testdb.Must(s, err)
			affected, _ := result.RowsAffected()
			testdb.Equal(s, "rows affected", affected, 1)

			rows, err := db.QueryContext(ctx, "SELECT $1::bytea AS b, NULL::text AS n, 1.50::numeric(4, 2) AS d, 'epoch'::timestamptz AS t", []byte{0})
			testdb.Must(s, err)
			defer rows.Close()
			types, err := rows.ColumnTypes()
			testdb.Must(s, err)
			precision, _, _ := types[2].DecimalSize()
			var got struct {
				B       []byte
				N       sql.NullString
				D, Type string
				T       time.Time
			}
			got.Type = types[0].Name() + " " + types[0].DatabaseTypeName()
			if !rows.Next() || rows.Scan(&got.B, &got.N, &got.D, &got.T) != nil || rows.Next() || precision != 4 ||
				string(got.B) != "\x00" || got.N.Valid || got.D != "1.50" || got.T.Unix() != 0 || got.Type != "b BYTEA" {
				s.Errorf("got %+v, %v", got, rows.Err())
			}
			return Order{}, errWork
		}
		_, _ = use(s.Context(), nil)
		testdb.Is(s, s.run("k", use), errWork)
		testdb.Rows(s, s.admin, 1, 0)

		conn, err := db.Conn(s.Context())
		testdb.Must(s, err)
		var pids [3]int
		for i, queryRow := range []func(context.Context, string, ...any) *sql.Row{conn.QueryRowContext, db.QueryRowContext, conn.QueryRowContext} {
			testdb.Must(s, queryRow(s.Context(), "SELECT pg_backend_pid()").Scan(&pids[i]))
		}
		testdb.Equal(s, "a Conn is one session of its own", pids[0] == pids[2] && pids[0] != pids[1], true)
		testdb.Must(s, conn.Close())
		testdb.Equal(s, "connections in use", s.db.Stats().InUse, 0)
	},
}
