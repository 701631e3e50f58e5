package idemsql_test

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// database/sql closes such rows by itself, and drops their error.
func TestCommitAfterCancelledRowsThatFail(t *testing.T) {
	t.Parallel()
	db := idemsql.NewDB(behaviour.OpenSQL(t, "pgx", testdb.URL(t)))
	for range 5 {
		_ = behaviour.Serve(t.Context(), idemhttp.MiddlewareSQL, db, func(ctx context.Context) error {
			tx, err := db.BeginTx(ctx, nil)
			testdb.Must(t, err)
			reading, cancel := context.WithCancel(ctx)
			defer cancel()
			rows, err := tx.QueryContext(reading, "SELECT repeat('x', 1000), 1/(5000-g) FROM generate_series(1, 6000) g")
			testdb.Must(t, err)
			defer rows.Close()
			rows.Next()
			cancel()
			testdb.Eventually(t, "the rows are closed", func() bool { _, err := rows.Columns(); return err != nil })
			if err = tx.Commit(); err == nil {
				t.Error("a failed transaction has committed")
			}
			return errors.Join(err, rows.Err())
		})
	}
}

// batchPanics is a tracer that panics at a batch.
type batchPanics struct{ pgx.BatchTracer }

func (batchPanics) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return ctx
}

func (batchPanics) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestPanicInAPipelineComesOut(t *testing.T) {
	t.Parallel()
	config, err := pgx.ParseConfig(testdb.URL(t))
	testdb.Must(t, err)
	config.Tracer = batchPanics{}
	db := idemsql.NewDB(stdlib.OpenDB(*config))
	defer db.Close()
	behaviour.Bounded(t, func() {
		defer func() { testdb.Equal(t, "panicked", recover() != nil, true) }()
		_ = behaviour.Serve(t.Context(), idemhttp.MiddlewareSQL, db, func(ctx context.Context) error {
			tx, err := db.BeginTx(ctx, nil)
			testdb.Must(t, err)
			return tx.Commit()
		})
	})
}

// questionPanics is a tracer that panics when the library asks for the isolation level.
type questionPanics struct{ batchPanics }

func (questionPanics) TraceBatchStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceBatchStartData) context.Context {
	if strings.Contains(data.Batch.QueuedQueries[0].SQL, "name: Isolation") {
		panic("boom")
	}
	return ctx
}

func (questionPanics) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}
func (questionPanics) TraceBatchEnd(context.Context, *pgx.Conn, pgx.TraceBatchEndData)     {}

func TestPanicInTheLibrarysQueryComesOut(t *testing.T) {
	t.Parallel()
	admin := testdb.New(t)
	config := admin.Config().ConnConfig
	config.Tracer = questionPanics{}
	db := idemsql.NewDB(stdlib.OpenDB(*config))
	defer db.Close()
	for _, key := range []string{"k", ""} {
		idempotent, err := idemhttp.MiddlewareSQL(db, idemhttp.Config{Scope: idemhttp.SingleTenant, KeylessTx: true})
		testdb.Must(t, err)
		r := httptest.NewRequest(http.MethodPost, "/", nil)
		if key != "" {
			r.Header.Set("Idempotency-Key", key)
		}
		behaviour.Bounded(t, func() {
			defer func() { testdb.Equal(t, "panic", recover(), "boom") }()
			idempotent(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				_, err := db.ExecContext(r.Context(), "INSERT INTO orders (item) VALUES ('tea')")
				testdb.Is(t, err, nil)
				_, _ = db.BeginTx(r.Context(), &sql.TxOptions{Isolation: sql.LevelSerializable})
			})).ServeHTTP(httptest.NewRecorder(), r)
		})
		testdb.Eventually(t, "the key is free", func() bool { return testdb.Locks(t, admin) == 0 })
	}
	testdb.Rows(t, admin, 0, 0)
}
