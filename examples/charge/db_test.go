package main

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func TestInsertTxJoinsThroughDB(t *testing.T) {
	pool := testdb.New(t, testdb.Conns(4))
	testdb.Must(t, migrate(t.Context(), pool))
	jobs, err := river.NewClient(riverpgxv5.New(pool), &river.Config{})
	testdb.Must(t, err)
	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: idemhttp.SingleTenant, Logger: slog.New(slog.DiscardHandler)})
	testdb.Must(t, err)
	check := func(enqueue func(context.Context) error) error {
		return idemtest.Check(t.Context(), idemtest.Endpoint{
			Handler: idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				testdb.Is(t, enqueue(r.Context()), nil)
				w.WriteHeader(http.StatusAccepted)
			})),
			Request: func(key string) *http.Request {
				r := httptest.NewRequest(http.MethodPost, "/payments", nil)
				r.Header.Set("Idempotency-Key", key)
				return r
			},
			Effects: func(ctx context.Context) (n int, err error) {
				err = pool.QueryRow(ctx, "SELECT count(*) FROM river_job").Scan(&n)
				return n, err
			},
			SingleTenant: true,
		})
	}

	db, declined := pgidem.NewDB(pool), errors.New("declined")
	enqueue := func(ctx context.Context, cents int64, outcome error) error {
		return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
			_, one := jobs.InsertTx(ctx, tx, settleArgs{Payment: payment{Cents: cents}}, nil)
			_, many := jobs.InsertManyFastTx(ctx, tx, []river.InsertManyParams{{Args: settleArgs{Payment: payment{Cents: cents}}}})
			return errors.Join(one, many, outcome)
		})
	}
	testdb.Must(t, enqueue(t.Context(), 1, nil))
	testdb.Equal(t, "jobs from outside an attempt", testdb.Value[int](t, pool, "SELECT count(*) FROM river_job"), 2)
	testdb.Must(t, check(func(ctx context.Context) error {
		testdb.Is(t, enqueue(ctx, -1, declined), declined)
		return enqueue(ctx, 1, nil)
	}))
	testdb.Equal(t, "declined jobs", testdb.Value[int](t, pool, "SELECT count(*) FROM river_job WHERE args->'Payment'->>'Cents' = '-1'"), 0)

	// Insert goes through River's own pool.
	testdb.Says(t, check(func(ctx context.Context) error {
		_, err := jobs.Insert(ctx, settleArgs{}, nil)
		return err
	}), "The handler writes outside it")
}
