package idemgin_test

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemgin"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func TestMain(m *testing.M) {
	gin.SetMode(gin.TestMode)
	testdb.Main(m)
}

var errFailed = errors.New("failed")

// A service is an engine with a database of its own, on one of the two drivers.
type service struct {
	*gin.Engine
	t    *testing.T
	pool *pgxpool.Pool
	log  testdb.Log

	build func(idemhttp.Config) (gin.HandlerFunc, error)
	// exec goes through the driver's stand-in for the pool.
	exec func(ctx context.Context, sql string) error
	// testTx returns a context of idemtest's, whose transaction ends with the test.
	testTx func() context.Context
}

func onBothDrivers(t *testing.T, test func(*testing.T, *service)) {
	t.Parallel()
	t.Run("pgx", func(t *testing.T) {
		t.Parallel()
		pool := testdb.New(t)
		db := pgidem.NewDB(pool)
		test(t, &service{
			Engine: gin.New(), t: t, pool: pool,
			build: func(cfg idemhttp.Config) (gin.HandlerFunc, error) { return idemgin.Middleware(pool, cfg) },
			exec: func(ctx context.Context, sql string) error {
				_, err := db.Exec(ctx, sql)
				return err
			},
			testTx: func() context.Context {
				tx, err := pool.Begin(t.Context())
				testdb.Must(t, err)
				t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
				return idemtest.WithTx(t.Context(), tx)
			},
		})
	})
	t.Run("sql", func(t *testing.T) {
		t.Parallel()
		pool := testdb.New(t)
		db := stdlib.OpenDB(*pool.Config().ConnConfig)
		db.SetMaxOpenConns(8)
		t.Cleanup(func() { db.Close() })
		standIn := idemsql.NewDB(db)
		test(t, &service{
			Engine: gin.New(), t: t, pool: pool,
			build: func(cfg idemhttp.Config) (gin.HandlerFunc, error) { return idemgin.MiddlewareSQL(db, cfg) },
			exec: func(ctx context.Context, sql string) error {
				_, err := standIn.ExecContext(ctx, sql)
				return err
			},
			testTx: func() context.Context {
				tx, err := db.BeginTx(t.Context(), nil)
				testdb.Must(t, err)
				return idemtest.WithTxSQL(t.Context(), tx)
			},
		})
	})
}

func (s *service) idempotent(cfg idemhttp.Config) gin.HandlerFunc {
	if cfg.Scope == nil {
		cfg.Scope = idemhttp.SingleTenant
	}
	cfg.Logger = slog.New(slog.NewTextHandler(&s.log, nil))
	middleware, err := s.build(cfg)
	testdb.Must(s.t, err)
	return middleware
}

const insertOrder = "INSERT INTO orders (item) VALUES ('tea')"

func (s *service) insert(ctx context.Context) {
	if err := s.exec(ctx, insertOrder); err != nil {
		s.t.Errorf("insert: %v", err)
	}
}

// order is a handler that writes and leaves the response to the next one.
func (s *service) order(c *gin.Context) { s.insert(c) }

func created(c *gin.Context) { c.String(http.StatusCreated, "created") }

// rows checks how many orders and keys there are, and deletes them.
func (s *service) rows(t *testing.T, orders, keys int) {
	t.Helper()
	testdb.Rows(t, s.pool, orders, keys)
	testdb.Exec(t, s.pool, "DELETE FROM orders; DELETE FROM pgidem.keys")
}

type reply struct {
	Status   int
	Body     string
	Replayed bool
}

func request(path, key, body string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, path, strings.NewReader(body))
	if key != "" {
		r.Header.Set("Idempotency-Key", key)
	}
	return r
}

// send returns the reply, and the headers as they were when the status was sent.
func (s *service) send(r *http.Request) (reply, http.Header) {
	w := httptest.NewRecorder()
	s.ServeHTTP(w, r)
	response := w.Result()
	defer response.Body.Close()
	return reply{w.Code, w.Body.String(), response.Header.Get("Idempotent-Replayed") == "true"}, response.Header
}

func (s *service) post(path, key, body string) reply {
	got, _ := s.send(request(path, key, body))
	return got
}
