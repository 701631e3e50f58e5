package idemhttp_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

const insertOrder = "INSERT INTO orders (item) VALUES ('tea') RETURNING id"

func postTwice(handler http.Handler) {
	for range 2 {
		r, w := httptest.NewRequest(http.MethodPost, "/orders", nil), httptest.NewRecorder()
		r.Header.Set("Idempotency-Key", "8e03978e")
		handler.ServeHTTP(w, r)
		fmt.Println(w.Code, w.Body, w.Header()["Idempotent-Replayed"])
	}
}

func ExampleMiddleware() {
	pool, done := testdb.ForExample()
	defer done()
	mux := http.NewServeMux()

	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: tenant})
	if err != nil {
		log.Panic(err)
	}
	mux.Handle("POST /orders", idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var id int64
		if err := idemhttp.Tx(r.Context()).QueryRow(r.Context(), insertOrder).Scan(&id); err != nil {
			http.Error(w, "could not create the order", http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
		fmt.Fprintf(w, `{"id":%d}`, id)
	})))

	postTwice(mux)
	// Output:
	// 201 {"id":1} []
	// 201 {"id":1} [true]
}

func ExampleHelper() {
	pool, done := testdb.ForExample()
	defer done()
	helper, err := idemhttp.NewHelper(idemhttp.Config{Scope: idemhttp.SingleTenant})
	if err != nil {
		log.Panic(err)
	}
	create := func(ctx context.Context, tx pgx.Tx) (idemhttp.Response, error) {
		var id int64
		err := tx.QueryRow(ctx, insertOrder).Scan(&id)
		return idemhttp.Response{Status: http.StatusCreated, Body: fmt.Appendf(nil, `{"id":%d}`, id)}, err
	}

	postTwice(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		req, ok := helper.Read(w, r)
		if !ok {
			return
		}
		defer req.Close()
		var result pgidem.Result[idemhttp.Response]
		err := pgx.BeginFunc(r.Context(), pool, func(tx pgx.Tx) (err error) {
			result, err = pgidem.Do(r.Context(), tx, req.Key, req.Fingerprint, create, req.Options...)
			return err
		})
		req.Write(result, err)
	}))
	// Output:
	// 201 {"id":1} []
	// 201 {"id":1} [true]
}
