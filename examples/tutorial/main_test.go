package main

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func TestCreateIsIdempotent(t *testing.T) {
	pool := connect(t.Context())
	t.Cleanup(pool.Close)
	handler := protect(t.Context(), pool)
	from := func(token string) func(key string) *http.Request {
		return func(key string) *http.Request {
			r := httptest.NewRequest(http.MethodPost, "/orders?item=tea", nil)
			r.Header.Set("Authorization", "Bearer "+token)
			r.Header.Set("Idempotency-Key", key)
			return r
		}
	}
	count := func(ctx context.Context) (n int, err error) {
		err = pool.QueryRow(ctx, "SELECT count(*) FROM tea_orders").Scan(&n)
		return n, err
	}
	endpoint := idemtest.Endpoint{Handler: handler, Request: from("token-1"), OtherTenant: from("token-2"), Effects: count}
	if err := idemtest.Check(t.Context(), endpoint); err != nil {
		t.Fatal(err)
	}
}
