package main

import (
	"bytes"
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

// The work is one INSERT and a result of 300 bytes.
const insertOrder = "INSERT INTO orders (item) VALUES ($1) RETURNING id"

var requestBody = []byte(`{"item":"tea","quantity":2}`)

func resultFor(id int64) []byte { return fmt.Appendf(make([]byte, 0, 300), "%0300d", id) }

func work(ctx context.Context, tx pgx.Tx) ([]byte, error) {
	var id int64
	err := tx.QueryRow(ctx, insertOrder, "tea").Scan(&id)
	return resultFor(id), err
}

// A call makes one request, and reports whether that was a replay.
type call func(ctx context.Context, key pgidem.Key) (replayed bool, err error)

type design struct {
	name string
	// base names the design that this one is compared with. It is empty in a design
	// that has no idempotency.
	base string
	// table holds its records. It is empty in a design that cannot replay.
	table string
	call  call
}

const (
	plain        = "Plain transaction"
	plainHandler = "Plain handler"
	lease        = "Lease, two commits"
	threeCommits = "Three commits"
)

func connect(ctx context.Context, url string, conns int) (*pgxpool.Pool, error) {
	return pgxpool.New(ctx, fmt.Sprintf("%s&pool_max_conns=%d", url, conns))
}

func viaRun(pool *pgxpool.Pool, opts ...pgidem.Option) call {
	return func(ctx context.Context, key pgidem.Key) (bool, error) {
		result, err := pgidem.Run(ctx, pool, key, requestBody, work, opts...)
		return result.Replayed, err
	}
}

// newDesigns puts all the designs on the same connections.
func newDesigns(pool *pgxpool.Pool) (designs []design, closeAll func(), err error) {
	middleware, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: func(r *http.Request) (string, error) { return r.Header.Get("X-Tenant"), nil }})
	if err != nil {
		return nil, nil, err
	}
	wrapped := httptest.NewServer(middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		result, err := work(r.Context(), idemhttp.Tx(r.Context()))
		respond(w, r, result, err)
	})))
	bare := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		result, err := inTx(r.Context(), pool, work)
		respond(w, r, result, err)
	}))
	db := stdlib.OpenDBFromPool(pool)

	const keys = "pgidem.keys"
	return []design{
		{plain, "", "", func(ctx context.Context, _ pgidem.Key) (bool, error) {
			_, err := inTx(ctx, pool, work)
			return false, err
		}},
		{"Run", plain, keys, viaRun(pool)},
		{"Do", plain, keys, func(ctx context.Context, key pgidem.Key) (bool, error) {
			return inTx(ctx, pool, func(ctx context.Context, tx pgx.Tx) (bool, error) {
				result, err := pgidem.Do(ctx, tx, key, requestBody, work)
				return result.Replayed, err
			})
		}},
		{"idemsql.Do", plain, keys, viaSQL(db)},
		{"Two bare statements", plain, "", viaBareStatements(pool)},
		{lease, plain, "leases", viaLease(pool, false)},
		{threeCommits, plain, "leases", viaLease(pool, true)},
		{plainHandler, "", "", viaHTTP(bare)},
		{"Middleware", plainHandler, keys, viaHTTP(wrapped)},
	}, func() {
		wrapped.Close()
		bare.Close()
		_ = db.Close()
	}, nil
}

func inTx[T any](ctx context.Context, pool *pgxpool.Pool, fn func(context.Context, pgx.Tx) (T, error)) (result T, err error) {
	err = pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		result, err = fn(ctx, tx)
		return err
	})
	return result, err
}

func viaSQL(db *sql.DB) call {
	return func(ctx context.Context, key pgidem.Key) (bool, error) {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return false, err
		}
		defer tx.Rollback()
		result, err := idemsql.Do(ctx, tx, key, requestBody, func(ctx context.Context, tx *sql.Tx) ([]byte, error) {
			var id int64
			err := tx.QueryRowContext(ctx, insertOrder, "tea").Scan(&id)
			return resultFor(id), err
		})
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

func viaHTTP(server *httptest.Server) call {
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 1000, IdleConnTimeout: time.Minute}}
	return func(ctx context.Context, key pgidem.Key) (bool, error) {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, server.URL+"/orders", bytes.NewReader(requestBody))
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
