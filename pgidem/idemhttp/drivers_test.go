package idemhttp_test

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

var allOnSQL = flag.Bool("sql", false, "run the suite on database/sql in place of pgx")

// progress matches the lines of -test.v that would bury a failure.
var progress = regexp.MustCompile(`(?m)^ *(=== |--- PASS|--- SKIP|\S+ it has run on both drivers).*\n`)

func TestWholeSuiteOnDatabaseSQL(t *testing.T) {
	if *allOnSQL {
		t.Skip("this is that run")
	}
	testdb.Slow(t)
	t.Parallel()
	self, err := os.Executable()
	testdb.Must(t, err)
	output, err := exec.CommandContext(t.Context(), self, "-sql", "-test.run=^Test", "-test.timeout=5m", "-test.v").CombinedOutput()
	if err != nil || !strings.Contains(string(output), "--- PASS: TestDefaults") {
		t.Errorf("%v\n%s", err, progress.ReplaceAll(output, nil))
	}
}

// onBoth runs a test on each driver, in the quick suite too.
func onBoth(t *testing.T, test func(*testing.T)) {
	if *allOnSQL {
		t.Skip("it has run on both drivers")
	}
	t.Parallel()
	for _, name := range []string{"pgx", "sql"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}

func onSQL(t *testing.T) bool { return *allOnSQL || strings.HasSuffix(t.Name(), "/sql") }

// A query runs a statement that returns one number.
type query func(ctx context.Context, sql string) (int64, error)

func scanning[R interface{ Scan(...any) error }](queryRow func(context.Context, string, ...any) R) query {
	return func(ctx context.Context, sql string) (n int64, err error) {
		err = queryRow(ctx, sql).Scan(&n)
		return n, err
	}
}

// A driver is what a service has of pgx or of database/sql.
type driver struct {
	middleware   func(idemhttp.Config) (func(http.Handler) http.Handler, error)
	onPool, onDB query
	// nestings each run a statement in a transaction within the request's.
	nestings map[string]func(ctx context.Context, sql string) error
	// begin begins a transaction on the stand-in.
	begin func(context.Context) (commit func() error, rollBack func())
}

func newDriver(t *testing.T, pool *pgxpool.Pool) driver {
	if onSQL(t) {
		return sqlDriver(t, pool)
	}
	db := pgidem.NewDB(pool)
	exec := func(ctx context.Context, sql string) func(pgx.Tx) error {
		return func(tx pgx.Tx) error {
			_, err := tx.Exec(ctx, sql)
			return err
		}
	}
	return driver{
		middleware: func(cfg idemhttp.Config) (func(http.Handler) http.Handler, error) {
			return idemhttp.Middleware(pool, cfg)
		},
		onPool: scanning(pool.QueryRow), onDB: scanning(db.QueryRow),
		begin: func(ctx context.Context) (func() error, func()) {
			tx, err := db.Begin(ctx)
			testdb.Must(t, err)
			return func() error { return tx.Commit(ctx) }, func() { _ = tx.Rollback(ctx) }
		},
		nestings: map[string]func(context.Context, string) error{
			"Tx": func(ctx context.Context, sql string) error {
				return pgx.BeginFunc(ctx, idemhttp.Tx(ctx), exec(ctx, sql))
			},
			"DB": func(ctx context.Context, sql string) error { return pgx.BeginFunc(ctx, db, exec(ctx, sql)) },
		},
	}
}

// sqlDriver takes its connections from pool, so that a test counts them in one way.
func sqlDriver(t *testing.T, pool *pgxpool.Pool) driver {
	sqlPool := stdlib.OpenDBFromPool(pool)
	sqlPool.SetMaxOpenConns(int(pool.Stat().MaxConns()))
	db := idemsql.NewDB(sqlPool)
	t.Cleanup(func() { testdb.Is(t, db.Close(), nil) })
	return driver{
		middleware: func(cfg idemhttp.Config) (func(http.Handler) http.Handler, error) {
			return idemhttp.MiddlewareSQL(sqlPool, cfg)
		},
		onPool: scanning(sqlPool.QueryRowContext), onDB: scanning(db.QueryRowContext),
		begin: func(ctx context.Context) (func() error, func()) {
			tx, err := db.BeginTx(ctx, nil)
			testdb.Must(t, err)
			return tx.Commit, func() { _ = tx.Rollback() }
		},
		nestings: map[string]func(context.Context, string) error{
			"Tx": func(ctx context.Context, sql string) error {
				err := execInTx(ctx, "SAVEPOINT mine; "+sql)
				undoErr := execInTx(ctx, "ROLLBACK TO mine")
				return errors.Join(err, undoErr)
			},
			"DB": func(ctx context.Context, sql string) error {
				tx, err := db.BeginTx(ctx, nil)
				if err != nil {
					return err
				}
				defer tx.Rollback()
				if _, err := tx.ExecContext(ctx, sql); err != nil {
					return err
				}
				return tx.Commit()
			},
		},
	}
}

// The functions below use the request's transaction, on whichever driver it is.

func hasTx(ctx context.Context) bool { return idemhttp.Tx(ctx) != nil || idemsql.Tx(ctx) != nil }

func queryInTx(ctx context.Context, sql string) (int64, error) {
	if tx := idemsql.Tx(ctx); tx != nil {
		return scanning(tx.QueryRowContext)(ctx, sql)
	}
	return scanning(idemhttp.Tx(ctx).QueryRow)(ctx, sql)
}

func execInTx(ctx context.Context, sql string) (err error) {
	if tx := idemsql.Tx(ctx); tx != nil {
		_, err = tx.ExecContext(ctx, sql)
	} else {
		_, err = idemhttp.Tx(ctx).Exec(ctx, sql)
	}
	return err
}

func rollBackTx(ctx context.Context) {
	if tx := idemsql.Tx(ctx); tx != nil {
		_ = tx.Rollback()
	} else {
		_ = idemhttp.Tx(ctx).Rollback(ctx)
	}
}

func TestSQLTx(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t)
	s := newService(t, pool)
	s.driver = sqlDriver(t, pool)
	lent := make(chan *sql.Tx, 1)
	s.listen(s.wrap(idemhttp.Config{}, s.handler(func(w http.ResponseWriter, r *http.Request) {
		tx := idemsql.Tx(r.Context())
		testdb.Equal(t, "there is a pgx.Tx", idemhttp.Tx(r.Context()) != nil, false)
		if lent <- tx; r.Header.Get("X-Commit") != "" {
			testdb.Says(t, tx.Commit(), "must not commit")
			testdb.Rows(t, pool, 0, 0)
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
	})))

	s.fresh(request{method: "GET"}, 201)
	testdb.Equal(t, "a GET has a transaction", <-lent != nil, false)
	s.fresh(request{}.with("X-Commit", "1"), 500)
	<-lent
	s.replays(request{}, s.fresh(request{}, 201))
	late := <-lent
	_, err := late.ExecContext(t.Context(), insertOrder)
	testdb.Is(t, err, sql.ErrTxDone)
	testdb.Is(t, late.Rollback(), sql.ErrTxDone)
	testdb.Rows(t, pool, 1, 1)
}
