package main

import (
	"bytes"
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

type pgxWork = func(context.Context, pgx.Tx) ([]byte, error)

// A call makes one request, and reports whether that was a replay.
type call func(ctx context.Context, key pgidem.Key) (replayed bool, err error)

type design struct {
	name string
	// base names the same work with no idempotency.
	base string
	// table holds its records, if it keeps any.
	table string
	call  call
}

func (d design) replays() bool { return d.table != "" && d.table != limitTable }

const (
	plain        = "Plain transaction"
	plainSQL     = "Plain on database/sql"
	limit        = "The limit"
	pgxRun       = "Run"
	pgxDo        = "Do"
	release      = "First release"
	lease        = "Lease, two commits"
	threeCommits = "Three commits"
	plainHandler = "Plain handler"
	handlerLimit = "The limit over HTTP"
	middleware   = "A handler on Tx"
)

func viaRun(pool *pgxpool.Pool, work pgxWork, opts ...pgidem.Option) call {
	return func(ctx context.Context, key pgidem.Key) (bool, error) {
		result, err := pgidem.Run(ctx, pool, key, requestBody, work, opts...)
		return result.Replayed, err
	}
}

// newDesigns puts all the designs on the same connections, but for those of lib/pq.
func newDesigns(pool *pgxpool.Pool, onLibPQ *sql.DB, w *workload) (designs []design, closeAll func(), err error) {
	work, sqlWork, db := w.onPgx, w.onSQL, stdlib.OpenDBFromPool(pool)
	db.SetMaxOpenConns(int(pool.Config().MaxConns))
	var servers []*httptest.Server
	serve := func(handler http.Handler) *httptest.Server {
		servers = append(servers, httptest.NewServer(handler))
		return servers[len(servers)-1]
	}
	closeAll = func() {
		for _, server := range servers {
			server.Close()
		}
		_ = db.Close()
	}
	existing, existingErr := existingDesigns(w, pool, db, onLibPQ, serve)
	wrap, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: tenant})
	if err := cmp.Or(existingErr, err); err != nil {
		closeAll()
		return nil, nil, err
	}
	wrapped := serve(wrap(job(func(ctx context.Context) ([]byte, error) { return work(ctx, idemhttp.Tx(ctx)) })))
	bare := serve(w.existingOnPgx(pool))
	recording := serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		key := pgidem.Key{Scope: r.Header.Get("X-Tenant"), Operation: r.Method + " " + r.URL.Path, Value: r.Header.Get("Idempotency-Key")}
		body, readErr := io.ReadAll(r.Body)
		result, err := withRecord(r.Context(), pool, key, body, work)
		respond(w, r, result, cmp.Or(readErr, err))
	}))
	sqlJob, _ := w.existingOnSQL(db) // which cannot fail

	return append([]design{
		{plain, plain, "", func(ctx context.Context, _ pgidem.Key) (bool, error) {
			_, err := inTx(ctx, pool, work)
			return false, err
		}},
		{limit, plain, limitTable, func(ctx context.Context, key pgidem.Key) (bool, error) {
			_, err := withRecord(ctx, pool, key, requestBody, work)
			return false, err
		}},
		{pgxRun, plain, keysTable, viaRun(pool, work)},
		{pgxDo, plain, keysTable, func(ctx context.Context, key pgidem.Key) (bool, error) {
			return inTx(ctx, pool, func(ctx context.Context, tx pgx.Tx) (bool, error) {
				result, err := pgidem.Do(ctx, tx, key, requestBody, work)
				return result.Replayed, err
			})
		}},
		{plainSQL, plainSQL, "", func(ctx context.Context, _ pgidem.Key) (bool, error) {
			_, err := sqlJob(ctx)
			return false, err
		}},
		{"idemsql.Run", plainSQL, keysTable, func(ctx context.Context, key pgidem.Key) (bool, error) {
			result, err := idemsql.Run(ctx, db, key, requestBody, sqlWork)
			return result.Replayed, err
		}},
		{"idemsql.Do", plainSQL, keysTable, viaSQL(db, sqlWork)},
		{release, plain, releasedTable, viaRelease(pool, work)},
		{lease, plain, leasesTable, viaLease(pool, work, false)},
		{threeCommits, plain, leasesTable, viaLease(pool, work, true)},
		{plainHandler, plainHandler, "", viaHTTP(bare)},
		{handlerLimit, plainHandler, limitTable, viaHTTP(recording)},
		{middleware, plainHandler, keysTable, viaHTTP(wrapped)},
	}, existing...), closeAll, nil
}

func inTx[T any](ctx context.Context, pool beginner, fn func(context.Context, pgx.Tx) (T, error)) (result T, err error) {
	err = pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		result, err = fn(ctx, tx)
		return err
	})
	return result, err
}

func viaSQL(db *sql.DB, work func(context.Context, *sql.Tx) ([]byte, error)) call {
	return func(ctx context.Context, key pgidem.Key) (bool, error) {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return false, err
		}
		defer tx.Rollback()
		result, err := idemsql.Do(ctx, tx, key, requestBody, work)
		if err != nil {
			return false, err
		}
		return result.Replayed, tx.Commit()
	}
}

func respond(w http.ResponseWriter, r *http.Request, result []byte, err error) {
	if _, readErr := io.Copy(io.Discard, r.Body); err != nil || readErr != nil {
		w.WriteHeader(http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusCreated)
	_, _ = w.Write(result)
}

func viaHTTP(server *httptest.Server) call { return viaURL(server.URL) }

func viaURL(url string) call {
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 1000, IdleConnTimeout: time.Minute}}
	return func(ctx context.Context, key pgidem.Key) (bool, error) {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, url+"/orders", bytes.NewReader(requestBody))
		if err != nil {
			return false, err
		}
		req.Header.Set("X-Tenant", key.Scope)
		req.Header.Set("Idempotency-Key", key.Value)
		response, err := client.Do(req)
		if err != nil {
			return false, err
		}
		defer response.Body.Close()
		if _, err = io.Copy(io.Discard, response.Body); err == nil && response.StatusCode != http.StatusCreated {
			err = fmt.Errorf("the server answered %s", response.Status)
		}
		return response.Header.Get("Idempotent-Replayed") != "", err
	}
}
