package idemtest_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func TestMain(m *testing.M) { testdb.Main(m) }

const (
	insertOrder = "INSERT INTO orders (item) VALUES ('tea') RETURNING id"
	countOrders = "SELECT count(*) FROM orders"
)

var quiet = slog.New(slog.DiscardHandler)

func tenant(r *http.Request) (string, error) { return r.Header.Get("X-Tenant"), nil }

// A query returns one number.
type query func(context.Context) (int, error)

func creating(insert query) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id, err := insert(r.Context())
		if err != nil {
			http.Error(w, "no order", http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
		fmt.Fprint(w, "order ", id)
	})
}

func post(tenant, body string) func(string) *http.Request {
	return func(key string) *http.Request {
		r := httptest.NewRequest(http.MethodPost, "/orders", strings.NewReader(strings.ReplaceAll(body, "KEY", key)))
		r.Header.Set("X-Tenant", tenant)
		if !strings.Contains(body, "KEY") {
			r.Header.Set("Idempotency-Key", key)
		}
		if strings.Contains(body, "=") {
			r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		}
		return r
	}
}

type work func(context.Context) (idemhttp.Response, error)

type result = pgidem.Result[idemhttp.Response]

// A stack is a pool of either driver, and the ways into pgidem on it.
type stack struct {
	*testing.T
	// These send sql through the pool, through NewDB and through the request's transaction.
	onPool, onDB, onTx func(sql string) query
	middleware         func(idemhttp.Config) (func(http.Handler) http.Handler, error)
	run                func(context.Context, pgidem.Key, []byte, work, ...pgidem.Option) (result, error)
	// begin returns a transaction of the caller's own, begun on NewDB.
	begin func(context.Context) ownTx
	// exec sends sql through NewDB, by Exec.
	exec func(ctx context.Context, sql string) error
}

type ownTx struct {
	do               func(context.Context, *idemhttp.Request, work) (result, error)
	commit, rollback func(context.Context) error
	within           func(context.Context) context.Context
	query            func(sql string) query
}

func scanning[R interface{ Scan(...any) error }](queryRow func(context.Context, string, ...any) R) func(string) query {
	return func(sql string) query {
		return func(ctx context.Context) (n int, err error) {
			err = queryRow(ctx, sql).Scan(&n)
			return n, err
		}
	}
}

func onPgx(t *testing.T, connString string, size int) stack {
	pool := testdb.Connect(t, connString, testdb.Conns(int32(size)))
	db := pgidem.NewDB(pool)
	fn := func(w work) func(context.Context, pgx.Tx) (idemhttp.Response, error) {
		return func(ctx context.Context, _ pgx.Tx) (idemhttp.Response, error) { return w(ctx) }
	}
	return stack{
		T: t, onPool: scanning(pool.QueryRow), onDB: scanning(db.QueryRow),
		onTx: scanning(func(ctx context.Context, sql string, _ ...any) pgx.Row { return idemhttp.Tx(ctx).QueryRow(ctx, sql) }),
		middleware: func(cfg idemhttp.Config) (func(http.Handler) http.Handler, error) {
			return idemhttp.Middleware(pool, cfg)
		},
		run: func(ctx context.Context, key pgidem.Key, fingerprint []byte, w work, opts ...pgidem.Option) (result, error) {
			return pgidem.Run(ctx, pool, key, fingerprint, fn(w), opts...)
		},
		exec: func(ctx context.Context, sql string) error {
			_, err := db.Exec(ctx, sql)
			return err
		},
		begin: func(ctx context.Context) ownTx {
			tx, err := db.Begin(ctx)
			testdb.Must(t, err)
			return ownTx{
				func(ctx context.Context, req *idemhttp.Request, w work) (result, error) {
					return pgidem.Do(ctx, tx, req.Key, req.Fingerprint, fn(w), req.Options...)
				},
				tx.Commit, tx.Rollback, func(ctx context.Context) context.Context { return idemtest.WithTx(ctx, tx) },
				scanning(tx.QueryRow),
			}
		},
	}
}

func onSQL(t *testing.T, connString string, size int) stack {
	pool := behaviour.OpenSQL(t, "pgx", connString)
	pool.SetMaxOpenConns(size)
	db := idemsql.NewDB(pool)
	fn := func(w work) func(context.Context, *sql.Tx) (idemhttp.Response, error) {
		return func(ctx context.Context, _ *sql.Tx) (idemhttp.Response, error) { return w(ctx) }
	}
	return stack{
		T: t, onPool: scanning(pool.QueryRowContext), onDB: scanning(db.QueryRowContext),
		onTx: scanning(func(ctx context.Context, query string, _ ...any) *sql.Row {
			return idemsql.Tx(ctx).QueryRowContext(ctx, query)
		}),
		middleware: func(cfg idemhttp.Config) (func(http.Handler) http.Handler, error) {
			return idemhttp.MiddlewareSQL(pool, cfg)
		},
		run: func(ctx context.Context, key pgidem.Key, fingerprint []byte, w work, opts ...pgidem.Option) (result, error) {
			return idemsql.Run(ctx, pool, key, fingerprint, fn(w), opts...)
		},
		exec: func(ctx context.Context, sql string) error {
			_, err := db.ExecContext(ctx, sql)
			return err
		},
		begin: func(ctx context.Context) ownTx {
			tx, err := db.BeginTx(context.WithoutCancel(ctx), nil)
			testdb.Must(t, err)
			return ownTx{
				func(ctx context.Context, req *idemhttp.Request, w work) (result, error) {
					return idemsql.Do(ctx, tx, req.Key, req.Fingerprint, fn(w), req.Options...)
				},
				func(ctx context.Context) error {
					if ctx.Err() != nil {
						return errors.Join(ctx.Err(), tx.Rollback())
					}
					return tx.Commit()
				},
				func(context.Context) error { return tx.Rollback() },
				func(ctx context.Context) context.Context { return idemtest.WithTxSQL(ctx, tx) },
				scanning(tx.QueryRowContext),
			}
		},
	}
}

// onBoth runs test on each driver. connect gives a pool of some size on one database.
func onBoth(t *testing.T, test func(t *testing.T, connect func(t *testing.T, size int) stack)) {
	t.Parallel()
	for name, open := range map[string]func(*testing.T, string, int) stack{"pgx": onPgx, "sql": onSQL} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			connString := testdb.URL(t)
			test(t, func(t *testing.T, size int) stack { return open(t, connString, size) })
		})
	}
}

func config(cfg idemhttp.Config) idemhttp.Config {
	if cfg.Logger = quiet; cfg.Scope == nil {
		cfg.Scope = tenant
	}
	return cfg
}

func (s stack) wrap(cfg idemhttp.Config, next http.Handler) http.Handler {
	middleware, err := s.middleware(config(cfg))
	testdb.Must(s, err)
	return middleware(next)
}

// orders is a sound endpoint.
func (s stack) orders(cfg idemhttp.Config) http.Handler {
	return s.wrap(cfg, creating(s.onDB(insertOrder)))
}

func (s stack) create(ctx context.Context) (idemhttp.Response, error) {
	id, err := s.onDB(insertOrder)(ctx)
	return idemhttp.Response{Status: http.StatusCreated, Body: fmt.Append(nil, "order ", id)}, err
}

// byHand is a route on a Helper. finish ends its transaction and answers.
func (s stack) byHand(finish func(context.Context, ownTx, *idemhttp.Request, result, error), opts ...pgidem.Option) http.Handler {
	helper, err := idemhttp.NewHelper(config(idemhttp.Config{Options: opts}))
	testdb.Must(s, err)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		req, ok := helper.Read(w, r)
		if !ok {
			return
		}
		defer req.Close()
		tx := s.begin(r.Context())
		defer func() { _ = tx.rollback(r.Context()) }()
		res, err := tx.do(r.Context(), req, s.create)
		finish(r.Context(), tx, req, res, err)
	})
}

func commitThenAnswer(ctx context.Context, tx ownTx, req *idemhttp.Request, res result, err error) {
	if err == nil {
		err = tx.commit(context.WithoutCancel(ctx))
	}
	req.Write(res, err)
}

// byRun is a route on Run alone, which answers an error with the status that it is given.
func (s stack) byRun(status func(error) int) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fingerprint, err := idemhttp.DefaultFingerprint(r)
		testdb.Is(s, err, nil)
		res, err := s.run(r.Context(), pgidem.Key{Scope: r.Header.Get("X-Tenant"), Value: r.Header.Get("Idempotency-Key")}, fingerprint, s.create)
		if err != nil {
			w.WriteHeader(status(err))
		}
		_, _ = w.Write(res.Value.Body)
	})
}

func always(status int) func(error) int { return func(error) int { return status } }

func keyOf(r *http.Request, operation string) pgidem.Key {
	return pgidem.Key{Scope: r.Header.Get("X-Tenant"), Operation: operation, Value: r.Header.Get("Idempotency-Key")}
}

// passes and fails check a handler that takes the usual requests.
func (s stack) passes(name string, handler http.Handler) {
	s.Helper()
	if err := idemtest.Check(s.Context(), s.endpoint(handler)); err != nil {
		s.Errorf("%s: %v", name, err)
	}
}

func (s stack) fails(name string, handler http.Handler, trial, says string) {
	s.Helper()
	oneFault(s.T, name, idemtest.Check(s.Context(), s.endpoint(handler)), trial, says)
}

func oneFault(t *testing.T, name string, err error, trial, says string) {
	t.Helper()
	if got := fmt.Sprint(err); !strings.HasPrefix(got, "idemtest: "+trial+": ") || !strings.Contains(got, says) || strings.Contains(got, "\n") {
		t.Errorf("%s: got %s\nwant one fault, in %s, that says %q", name, got, trial, says)
	}
}
