package pgidem_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func ExampleLookup() {
	ctx := context.Background()
	pool, done := testdb.ForExample()
	defer done()
	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: func(*http.Request) (string, error) { return "acme", nil }})
	if err != nil {
		panic(err)
	}
	request := httptest.NewRequest(http.MethodPost, "/orders", nil)
	request.Header.Set("Idempotency-Key", "8e03978e")
	idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := idemhttp.Tx(r.Context()).Exec(r.Context(), "INSERT INTO orders (item) VALUES ('tea')"); err != nil {
			panic(err)
		}
		w.WriteHeader(http.StatusCreated)
	})).ServeHTTP(httptest.NewRecorder(), request)

	key := pgidem.Key{Scope: "acme", Operation: "POST /orders", Value: "8e03978e"}
	stored, found, err := pgidem.Lookup[idemhttp.Response](ctx, pool, key)
	fmt.Println(stored.Value.Status, found, err)
	// Output: 201 true <nil>
}

func TestLookupInEveryQueryMode(t *testing.T) {
	t.Parallel()
	connString, key := testdb.URL(t), pgidem.Key{Scope: `'"\`, Value: "k"}
	want := idemhttp.Response{Status: http.StatusCreated, Body: []byte{0, 0xff}}
	_, err := pgidem.Run(t.Context(), testdb.Connect(t, connString), key, nil, func(context.Context, pgx.Tx) (idemhttp.Response, error) { return want, nil })
	testdb.Must(t, err)
	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec,
		pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
	} {
		pool := testdb.Connect(t, connString, testdb.Mode(mode), testdb.Setting("bytea_output", "escape"), testdb.Setting("default_transaction_read_only", "on"))
		got, _, err := pgidem.Lookup[idemhttp.Response](t.Context(), pool, key)
		testdb.Must(t, err)
		testdb.Equal(t, mode.String(), got.Value.Body, want.Body)
	}
	_, _, err = pgidem.Lookup[int](t.Context(), nil, key)
	testdb.Says(t, err, "pool is nil")
}

func TestLookupInATestsTransaction(t *testing.T) {
	t.Parallel()
	pool, key := testdb.New(t, testdb.Conns(1)), pgidem.Key{Value: "k"}
	tx, err := pool.Begin(t.Context())
	testdb.Must(t, err)
	defer tx.Rollback(t.Context())
	ctx := idemtest.WithTx(t.Context(), tx)
	_, err = pgidem.Run(ctx, pool, key, nil, func(context.Context, pgx.Tx) (behaviour.Order, error) { return behaviour.Order{ID: 7}, nil })
	testdb.Must(t, err)
	got, _, err := pgidem.Lookup[behaviour.Order](ctx, pool, key)
	testdb.Must(t, err)
	testdb.Equal(t, "order", got.Value.ID, 7)
	testdb.Equal(t, "plan_cache_mode", testdb.Value[string](t, tx, "SHOW plan_cache_mode"), "auto")
}
