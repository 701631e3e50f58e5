package behaviour

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// A Service is a pool of either driver, with a repository on what stands in for it.
type Service struct {
	// Run and Do call fn in an attempt: on the pool, or in a transaction from Begin.
	Run func(ctx context.Context, key pgidem.Key, fn func(context.Context) error, opts ...pgidem.Option) error
	Do  func(ctx context.Context, key pgidem.Key, fn func(context.Context) error) error
	// Own calls fn in an attempt, with a transaction of its own that the library can see.
	Own func(ctx context.Context, fn func(context.Context, Tx) error) error
	// Bare begins a transaction on the pool itself.
	Bare func(context.Context) (Tx, error)
	// InUse counts the connections that are taken from the pool.
	InUse func() int
	// Size is that of the pool.
	Size int
	// KeyTrips is how many round trips a key adds to a handler's transaction.
	KeyTrips int64

	Middleware     func(idemhttp.Config) (func(http.Handler) http.Handler, error)
	Lookup         func(context.Context, pgidem.Key, ...pgidem.Option) (pgidem.Result[Order], bool, error)
	LookupResponse func(context.Context, pgidem.Key) (pgidem.Result[idemhttp.Response], bool, error)

	// The rest go through the stand-in.

	Int func(ctx context.Context, sql string) (int64, error)
	// Query returns the functions that advance and close its rows.
	Query func(ctx context.Context, sql string) (next func() bool, closeRows func() error, err error)
	// Each calls visit on every row, before that has been scanned.
	Each  func(ctx context.Context, sql string, visit func(pgx.Row) error) error
	Begin func(ctx context.Context, level pgx.TxIsoLevel, readOnly bool) (Tx, error)
}

// Connect opens a Service.
type Connect func(t *testing.T, connString string) Service

func inTx(ctx context.Context, s *Service, key pgidem.Key, fn func(context.Context) error) error {
	begin := Begin(func(ctx context.Context, level pgx.TxIsoLevel) (Tx, error) { return s.Begin(ctx, level, false) })
	_, err := begin.Call(ctx, "", key, nil, func(ctx context.Context, _ Tx) (Order, error) { return Order{}, fn(ctx) })
	return err
}

// Serve runs fn as the handler of a request with a new key. It returns fn's error, and the
// one that the middleware hides from the client.
func Serve[P any](ctx context.Context, middleware func(P, idemhttp.Config) (func(http.Handler) http.Handler, error), pool P, fn func(context.Context) error) error {
	var hidden error
	wrap, err := middleware(pool, idemhttp.Config{
		Scope: idemhttp.SingleTenant, Logger: slog.New(slog.DiscardHandler),
		WriteProblem: func(_ http.ResponseWriter, _ *http.Request, p idemhttp.Problem) {
			hidden = fmt.Errorf("%d: %w", p.Status, p.Err)
		},
	})
	if err != nil {
		return err
	}
	request := httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil)
	request.Header.Set("Idempotency-Key", testdb.Name())
	wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err = fn(r.Context())
		w.WriteHeader(map[bool]int{true: http.StatusCreated, false: http.StatusInternalServerError}[err == nil])
	})).ServeHTTP(httptest.NewRecorder(), request)
	return errors.Join(err, hidden)
}

// PgxService is a Service on pgidem.DB.
func PgxService(t *testing.T, connString string) (s Service) {
	pool := testdb.Connect(t, connString)
	db := pgidem.NewDB(pool)
	return Service{
		Run: func(ctx context.Context, key pgidem.Key, fn func(context.Context) error, opts ...pgidem.Option) error {
			_, err := pgidem.Run(ctx, pool, key, nil, func(ctx context.Context, _ pgx.Tx) (Order, error) { return Order{}, fn(ctx) }, opts...)
			return err
		},
		Do: func(ctx context.Context, key pgidem.Key, fn func(context.Context) error) error {
			return inTx(ctx, &s, key, fn)
		},
		Own: func(ctx context.Context, fn func(context.Context, Tx) error) error {
			_, err := pgidem.Run(ctx, pool, named(testdb.Name()), nil, func(ctx context.Context, tx pgx.Tx) (int, error) { return 0, fn(ctx, pgxTx{tx}) })
			return err
		},
		InUse: func() int { return int(pool.Stat().AcquiredConns()) },
		Size:  int(pool.Stat().MaxConns()),
		Middleware: func(cfg idemhttp.Config) (func(http.Handler) http.Handler, error) {
			return idemhttp.Middleware(pool, cfg)
		},
		Lookup: func(ctx context.Context, key pgidem.Key, opts ...pgidem.Option) (pgidem.Result[Order], bool, error) {
			return pgidem.Lookup[Order](ctx, pool, key, opts...)
		},
		LookupResponse: func(ctx context.Context, key pgidem.Key) (pgidem.Result[idemhttp.Response], bool, error) {
			return pgidem.Lookup[idemhttp.Response](ctx, pool, key)
		},
		Bare: func(ctx context.Context) (Tx, error) {
			tx, err := pool.Begin(ctx)
			return pgxTx{tx}, err
		},
		Each: func(ctx context.Context, sql string, visit func(pgx.Row) error) error {
			rows, err := db.Query(ctx, sql)
			if err != nil {
				return err
			}
			defer rows.Close()
			for err == nil && rows.Next() {
				err = visit(rows)
			}
			return errors.Join(err, rows.Err())
		},
		Int: func(ctx context.Context, sql string) (n int64, err error) {
			err = db.QueryRow(ctx, sql).Scan(&n)
			return n, err
		},
		Query: func(ctx context.Context, sql string) (func() bool, func() error, error) {
			rows, err := db.Query(ctx, sql)
			return rows.Next, func() error { rows.Close(); return rows.Err() }, err
		},
		Begin: func(ctx context.Context, level pgx.TxIsoLevel, readOnly bool) (Tx, error) {
			tx, err := db.BeginTx(ctx, pgx.TxOptions{IsoLevel: level, AccessMode: map[bool]pgx.TxAccessMode{true: pgx.ReadOnly}[readOnly]})
			return pgxTx{tx}, err
		},
	}
}

// SQLService is a Service on idemsql.NewDB, with a registered driver.
func SQLService(driver string) Connect {
	return func(t *testing.T, connString string) (s Service) {
		pool := OpenSQL(t, driver, connString)
		db := idemsql.NewDB(pool)
		t.Cleanup(func() {
			testdb.Eventually(t, "all connections are released", func() bool { return pool.Stats().InUse == 0 })
			testdb.Is(t, db.Close(), nil)
		})
		return Service{
			Run: func(ctx context.Context, key pgidem.Key, fn func(context.Context) error, opts ...pgidem.Option) error {
				_, err := idemsql.Run(ctx, db, key, nil, func(ctx context.Context, _ *sql.Tx) (Order, error) { return Order{}, fn(ctx) }, opts...)
				return err
			},
			Do: func(ctx context.Context, key pgidem.Key, fn func(context.Context) error) error {
				return inTx(ctx, &s, key, fn)
			},
			Own: func(ctx context.Context, fn func(context.Context, Tx) error) error {
				return Serve(ctx, idemhttp.MiddlewareSQL, db, func(ctx context.Context) error { return fn(ctx, sqlTx{idemsql.Tx(ctx)}) })
			},
			InUse: func() int { return pool.Stats().InUse },
			Size:  pool.Stats().MaxOpenConnections,
			// On lib/pq, the claim and the result take two each, the savepoint one, and the check for a read-only database one.
			KeyTrips: map[string]int64{"postgres": 6}[driver],
			Middleware: func(cfg idemhttp.Config) (func(http.Handler) http.Handler, error) {
				return idemhttp.MiddlewareSQL(db, cfg)
			},
			Lookup: func(ctx context.Context, key pgidem.Key, opts ...pgidem.Option) (pgidem.Result[Order], bool, error) {
				return idemsql.Lookup[Order](ctx, db, key, opts...)
			},
			LookupResponse: func(ctx context.Context, key pgidem.Key) (pgidem.Result[idemhttp.Response], bool, error) {
				return idemsql.Lookup[idemhttp.Response](ctx, db, key)
			},
			Bare: func(ctx context.Context) (Tx, error) {
				tx, err := pool.BeginTx(ctx, nil)
				return sqlTx{tx}, err
			},
			Each: func(ctx context.Context, query string, visit func(pgx.Row) error) error {
				rows, err := db.QueryContext(ctx, query)
				if err != nil {
					return err
				}
				defer rows.Close()
				for err == nil && rows.Next() {
					err = visit(rows)
				}
				return errors.Join(err, rows.Err())
			},
			Int: func(ctx context.Context, query string) (n int64, err error) {
				err = db.QueryRowContext(ctx, query).Scan(&n)
				return n, err
			},
			Query: func(ctx context.Context, query string) (func() bool, func() error, error) {
				rows, err := db.QueryContext(ctx, query)
				return rows.Next, func() error { return errors.Join(rows.Close(), rows.Err()) }, err
			},
			Begin: func(ctx context.Context, level pgx.TxIsoLevel, readOnly bool) (Tx, error) {
				options := SQLOptions(level)
				options.ReadOnly = readOnly
				tx, err := db.BeginTx(ctx, options)
				return sqlTx{tx}, err
			},
		}
	}
}
