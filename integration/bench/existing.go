package main

import (
	"context"
	"database/sql"
	"net/http"
	"net/http/httptest"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// An existing handler begins and commits a transaction of its own. Each is measured on its
// pool, and on the stand-in behind the middleware as the docs set that up.

// A job is what a handler does.
type job func(context.Context) ([]byte, error)

func (j job) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	result, err := j(r.Context())
	respond(w, r, result, err)
}

var existingConfig = idemhttp.Config{Scope: tenant}

func tenant(r *http.Request) (string, error) { return r.Header.Get("X-Tenant"), nil }

func (w *workload) existingOnPgx(db beginner) job {
	return func(ctx context.Context) ([]byte, error) { return inTx(ctx, db, w.onPgx) }
}

type beginner interface {
	Begin(context.Context) (pgx.Tx, error)
}

func (w *workload) existingOnSQL(db *sql.DB) (job, error) {
	return func(ctx context.Context) ([]byte, error) {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return nil, err
		}
		defer tx.Rollback()
		result, err := w.onSQL(ctx, tx)
		if err != nil {
			return nil, err
		}
		return result, tx.Commit()
	}, nil
}

type order struct {
	ID   int64
	Item string
}

// existingOnGORM is a Create, which GORM puts in a transaction. It sends only the INSERT of w.
func (w *workload) existingOnGORM(db *sql.DB) (job, error) {
	orm, err := gorm.Open(postgres.New(postgres.Config{Conn: db}), &gorm.Config{Logger: logger.Discard})
	return func(ctx context.Context) ([]byte, error) {
		created := order{Item: "tea"}
		err := orm.WithContext(ctx).Create(&created).Error
		return w.result(created.ID), err
	}, err
}

// existingDesigns serves its handlers through serve.
func existingDesigns(w *workload, pool *pgxpool.Pool, onPgx, onLibPQ *sql.DB, serve func(http.Handler) *httptest.Server) ([]design, error) {
	wrap, err := idemhttp.Middleware(pool, existingConfig)
	if err != nil {
		return nil, err
	}
	designs := []design{{"Existing on pgx", plainHandler, keysTable, viaHTTP(serve(wrap(w.existingOnPgx(pgidem.NewDB(pool)))))}}
	for _, on := range []struct {
		name string
		pool *sql.DB
		job  func(*sql.DB) (job, error)
	}{{"stdlib", onPgx, w.existingOnSQL}, {"lib/pq", onLibPQ, w.existingOnSQL}, {"GORM", onPgx, w.existingOnGORM}} {
		if on.name == "GORM" && w.then != nil {
			continue
		}
		bare, err := on.job(on.pool)
		if err != nil {
			return nil, err
		}
		protected, err := on.job(idemsql.NewDB(on.pool))
		if err != nil {
			return nil, err
		}
		if wrap, err = idemhttp.MiddlewareSQL(on.pool, existingConfig); err != nil {
			return nil, err
		}
		base := "Plain on " + on.name
		designs = append(designs, design{base, base, "", viaHTTP(serve(bare))}, design{"Existing on " + on.name, base, keysTable, viaHTTP(serve(wrap(protected)))})
	}
	return designs, nil
}
