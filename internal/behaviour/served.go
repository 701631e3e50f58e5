package behaviour

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// The library's transaction is no sql.Tx. These cases are of what it must do as one does.

// status answers one request on a pool.
func (s *driverSuite) status(pool *sql.DB, cfg idemhttp.Config, key string, work func(context.Context) error) int {
	cfg.Scope, cfg.Logger = idemhttp.SingleTenant, slog.New(slog.DiscardHandler)
	idempotent, err := idemhttp.MiddlewareSQL(pool, cfg)
	testdb.Must(s, err)
	return post(s.Context(), idempotent(answering(work)), key, "").Code
}

func insertOnTx(ctx context.Context) error {
	return errOf(idemsql.Tx(ctx).ExecContext(ctx, insertOrder))
}

// backend identifies the pool's one connection, and fails unless that is outside a transaction.
func (s *driverSuite) backend() (pid int) {
	s.Helper()
	s.db.SetMaxOpenConns(1)
	testdb.Must(s, s.db.QueryRowContext(s.Context(), "SELECT pg_backend_pid()").Scan(&pid))
	testdb.Equal(s, "state", testdb.Value[string](s, s.admin, "SELECT state FROM pg_stat_activity WHERE pid = $1", pid), "idle")
	return pid
}

// tenantConnector does more in BeginTx than its driver, and still names that.
type tenantConnector struct {
	driver driver.Driver
	url    string
}

func (c tenantConnector) Driver() driver.Driver { return c.driver }

func (c tenantConnector) Connect(context.Context) (driver.Conn, error) {
	conn, err := c.driver.Open(c.url)
	if err != nil {
		return nil, err
	}
	return tenantConn{conn.(fullConn)}, nil
}

type fullConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ExecerContext
	driver.QueryerContext
}

type tenantConn struct{ fullConn }

func (c tenantConn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	tx, err := c.fullConn.BeginTx(ctx, options)
	if err == nil {
		_, err = c.ExecContext(ctx, "SET LOCAL app.tenant = 'acme'", nil)
	}
	return tx, err
}

// lifetime is a context that outlives requests, as a server's does, and counts those derived from it.
type lifetime struct {
	context.Context
	children atomic.Int64
}

func (*lifetime) Value(any) any { return nil } // or a child would register with the context inside

func (l *lifetime) AfterFunc(f func()) func() bool {
	l.children.Add(1)
	stop := context.AfterFunc(l.Context, f)
	return func() bool { l.children.Add(-1); return stop() }
}

var servedCases = map[string]func(*driverSuite){
	"a connector's own BeginTx is called": func(s *driverSuite) {
		pool := sql.OpenDB(tenantConnector{s.db.Driver(), s.proxy.URL})
		defer pool.Close()
		testdb.Equal(s, "status", s.status(pool, idemhttp.Config{}, "k", func(ctx context.Context) error {
			return errOf(idemsql.Tx(ctx).ExecContext(ctx, "SHOW app.tenant"))
		}), http.StatusCreated)
	},

	"a request begins as the driver would": func(s *driverSuite) {
		s.backend()
		cfg := idemhttp.Config{Options: []pgidem.Option{pgidem.WithIsolation(pgx.RepeatableRead)}}
		testdb.Equal(s, "status", s.status(s.db, cfg, "level", func(ctx context.Context) error {
			var level string
			err := idemsql.Tx(ctx).QueryRowContext(ctx, "SHOW transaction_isolation").Scan(&level)
			testdb.Equal(s, "level", level, "repeatable read")
			return err
		}), http.StatusCreated)
	},

	"a request does not commit a transaction that was left in the pool": func(s *driverSuite) {
		s.backend()
		testdb.Must(s, errOf(s.db.ExecContext(s.Context(), "BEGIN; "+insertOrder)))
		s.status(s.db, idemhttp.Config{}, "k", insertOnTx) // which lib/pq fails
		testdb.Equal(s, "status", s.status(s.db, idemhttp.Config{}, "k", insertOnTx), http.StatusCreated)
		testdb.Rows(s, s.admin, 1, 1)
	},

	"a statement whose context is done leaves the request's transaction alone": func(s *driverSuite) {
		pid, db := s.backend(), idemsql.NewDB(s.db)
		s.status(db, idemhttp.Config{}, "k", func(ctx context.Context) error {
			tx := s.begin(ctx, db)
			defer tx.Rollback()
			prepared, err := tx.PrepareContext(ctx, "SELECT $1::text")
			testdb.Must(s, err)
			defer prepared.Close()
			late, cancel := context.WithCancel(ctx)
			cancel()
			testdb.Is(s, errOf(prepared.ExecContext(late, "x")), context.Canceled)
			conn, err := db.Conn(ctx)
			testdb.Must(s, err)
			defer conn.Close()
			testdb.Is(s, errOf(conn.ExecContext(late, "SELECT 1")), context.Canceled)
			return nil
		})
		testdb.Equal(s, "connection", s.backend(), pid)
	},

	"a query leaves nothing behind in its context": func(s *driverSuite) {
		server := &lifetime{Context: s.Context()}
		testdb.Must(s, s.serve(func(ctx context.Context) error {
			err := idemsql.Tx(ctx).QueryRowContext(server, "SELECT 1").Scan(new(int))
			// The context may be a framework's, which reuses it once the handler has returned.
			testdb.Eventually(s, "no derived context is left", func() bool { return server.children.Load() == 0 })
			return err
		}))
	},

	// Postgres logs the text of a commit that it refuses, and shows an idle connection's last one.
	"the text that commits a request does not hold its result": func(s *driverSuite) {
		pid := s.backend()
		testdb.Must(s, s.serve(insertOnTx))
		last := testdb.Value[string](s, s.admin, "SELECT query FROM pg_stat_activity WHERE pid = $1", pid)
		if !strings.Contains(last, "COMMIT") || strings.Contains(last, "pgidem.complete") {
			s.Errorf("the connection shows %q", last)
		}
	},

	"rows that a handler leaves open keep neither key nor connection": func(s *driverSuite) {
		pid := s.backend()
		for name, status := range map[string]int{"failed": http.StatusInternalServerError, "kept": http.StatusCreated} {
			testdb.Equal(s, name, s.status(s.db, idemhttp.Config{}, name, func(ctx context.Context) error {
				testdb.Is(s, errors.Join(insertOnTx(ctx), errOf(idemsql.Tx(ctx).QueryContext(ctx, "SELECT generate_series(1, 100000)"))), nil)
				return map[string]error{"failed": errWork}[name]
			}), status)
			testdb.Equal(s, "connection", s.backend(), pid)
		}
		testdb.Rows(s, s.admin, 1, 1)
	},

	"rows that a handler leaves open are not read for ever": func(s *driverSuite) {
		testdb.Slow(s)
		testdb.Equal(s, "status", s.status(s.db, idemhttp.Config{}, "k", func(ctx context.Context) error {
			const endless = "SELECT repeat('x', 20000), pg_sleep(0.01) FROM generate_series(1, 100000)"
			return errOf(idemsql.Tx(ctx).QueryContext(context.WithoutCancel(ctx), endless))
		}), http.StatusInternalServerError)
		testdb.Eventually(s, "the key is free", func() bool { return testdb.Locks(s, s.admin) == 0 })
	},

	"a request's commit is refused, or its answer lost": func(s *driverSuite) {
		testdb.Exec(s, s.admin, "ALTER TABLE orders ADD UNIQUE (item) DEFERRABLE INITIALLY DEFERRED")
		s.proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
			return map[bool]pgproxy.Action{true: pgproxy.CutBefore}[m.ConfirmsCommit()]
		})
		testdb.Is(s, s.serve(insertOnTx), pgidem.ErrOutcomeUnknown)
		s.proxy.Filter(nil)
		pid := s.backend()
		if err := s.serve(insertOnTx); SQLState(err) != "23505" || errors.Is(err, pgidem.ErrOutcomeUnknown) {
			s.Errorf("error = %v, want a plain unique violation", err)
		}
		testdb.Equal(s, "connection", s.backend(), pid)
		testdb.Rows(s, s.admin, 1, 1)
	},

	"a result that cannot be stored is known not to have committed": func(s *driverSuite) {
		testdb.Exec(s, s.admin, `CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
			CREATE TRIGGER full_disk BEFORE UPDATE ON pgidem.keys FOR EACH ROW EXECUTE FUNCTION full_disk()`)
		pid, err := s.backend(), s.serve(insertOnTx)
		if testdb.Says(s, err, "store the result"); errors.Is(err, pgidem.ErrOutcomeUnknown) {
			s.Errorf("error = %v, want a known outcome", err)
		}
		testdb.Equal(s, "connection", s.backend(), pid)
		testdb.Rows(s, s.admin, 0, 0)
	},

	"a request is acknowledged only if it has committed, wherever it is cut": func(s *driverSuite) {
		for _, action := range []pgproxy.Action{pgproxy.CutBefore, pgproxy.CutAfter} {
			for at, cut := int64(1), true; cut; at++ {
				s.backend()
				var left atomic.Int64
				s.proxy.Filter(func(pgproxy.Message) pgproxy.Action {
					return map[bool]pgproxy.Action{true: action}[left.Add(-1) == 0]
				})
				item := testdb.Name()
				err := s.serve(func(ctx context.Context) error {
					defer left.Store(at) // so it counts from the handler's end
					return errOf(idemsql.Tx(ctx).ExecContext(ctx, "INSERT INTO orders (item) VALUES ($1)", item))
				})
				s.proxy.Filter(nil)
				testdb.Eventually(s, "the attempt has ended", func() bool { return testdb.Locks(s, s.admin) == 0 })
				kept := testdb.Value[bool](s, s.admin, "SELECT count(*) = 1 FROM orders WHERE item = $1", item)
				if kept != (err == nil) && !errors.Is(err, pgidem.ErrOutcomeUnknown) {
					s.Errorf("cut at message %d: error = %v, kept = %v", at, err, kept)
				}
				cut = left.Load() <= 0
				testdb.Eventually(s, "the pool has recovered", func() bool { return s.db.PingContext(s.Context()) == nil })
			}
		}
	},

	"a request that ends or aborts its transaction is not acknowledged": func(s *driverSuite) {
		for _, key := range []string{"k", ""} {
			for _, fate := range []idemhttp.Fate{idemhttp.Commit, idemhttp.CommitAndForget} {
				for _, query := range []string{"SELECT 1/0", "ROLLBACK"} {
					testdb.Equal(s, key+" "+query, s.status(s.db, idemhttp.Config{}, key, func(ctx context.Context) error {
						err := errors.Join(insertOnTx(ctx), idemhttp.SetFate(ctx, fate))
						_, _ = idemsql.Tx(ctx).ExecContext(ctx, query)
						return err
					}), http.StatusInternalServerError)
				}
			}
		}
		testdb.Rows(s, s.admin, 0, 0)
	},
}
