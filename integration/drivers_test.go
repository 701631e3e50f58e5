//go:build unix

package integration

import (
	"context"
	"database/sql"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// pools has a pool for each driver, on one database.
type pools struct {
	pgx *pgxpool.Pool
	sql *sql.DB
	// lastSQL is the connection that sql has made last.
	lastSQL *atomic.Pointer[pgconn.PgConn]
}

// connectBoth returns pools of one connection each, which send no pings.
func connectBoth(t *testing.T, connString, applicationName string) pools {
	pool := testdb.Connect(t, connString, testdb.Conns(1), testdb.NoPing, testdb.Setting("application_name", applicationName))
	last := &atomic.Pointer[pgconn.PgConn]{}
	db := stdlib.OpenDB(*pool.Config().ConnConfig,
		stdlib.OptionShouldPing(func(context.Context, stdlib.ShouldPingParams) bool { return false }),
		stdlib.OptionAfterConnect(func(_ context.Context, conn *pgx.Conn) error { last.Store(conn.PgConn()); return nil }))
	db.SetMaxOpenConns(1)
	t.Cleanup(func() { _ = db.Close() })
	return pools{pool, db, last}
}

// awaitClosed returns once pgx has done all that it does to close a broken connection.
func (p pools) awaitClosed(t *testing.T) {
	t.Helper()
	if conn := p.lastSQL.Load(); conn != nil {
		<-conn.CleanupDone()
	}
	testdb.Eventually(t, "the connection has gone", func() bool { return p.pgx.Stat().TotalConns() == 0 })
}

// reset closes the idle connections.
func (p pools) reset() {
	p.pgx.Reset()
	p.sql.SetMaxIdleConns(0)
	p.sql.SetMaxIdleConns(1)
}

func createSQL(ctx context.Context, tx *sql.Tx) (id int64, err error) {
	err = tx.QueryRowContext(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING id", "tea").Scan(&id)
	return id, err
}

// A handlerBuilder puts a middleware before a handler that creates an order, and claims
// success whatever came of that.
type handlerBuilder func(pools, idemhttp.Config) (http.Handler, error)

func behindMiddleware(db pools, cfg idemhttp.Config) (http.Handler, error) {
	middleware, err := idemhttp.Middleware(db.pgx, cfg)
	if err != nil {
		return nil, err
	}
	return middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = create(r.Context(), idemhttp.Tx(r.Context()))
		w.WriteHeader(http.StatusCreated)
	})), nil
}

func behindMiddlewareSQL(db pools, cfg idemhttp.Config) (http.Handler, error) {
	middleware, err := idemhttp.MiddlewareSQL(db.sql, cfg)
	if err != nil {
		return nil, err
	}
	return middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = createSQL(r.Context(), idemsql.Tx(r.Context()))
		w.WriteHeader(http.StatusCreated)
	})), nil
}
