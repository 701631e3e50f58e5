package main

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func TestCreateIsIdempotent(t *testing.T) {
	handler, pool := service(t.Context())
	defer pool.Close()
	from := func(tenant string) func(key string) *http.Request {
		return func(key string) *http.Request {
			r := httptest.NewRequest(http.MethodPost, "/orders", strings.NewReader("item=tea"))
			r.Header = http.Header{"Idempotency-Key": {key}, "X-Tenant": {tenant}, "Content-Type": {"application/x-www-form-urlencoded"}}
			return r
		}
	}
	count := func(ctx context.Context) (n int, err error) {
		err = pool.QueryRow(ctx, "SELECT count(*) FROM tea_orders").Scan(&n)
		return n, err
	}
	endpoint := idemtest.Endpoint{Handler: handler, Request: from("acme"), OtherTenant: from("globex"), Effects: count}
	if err := idemtest.Check(t.Context(), endpoint); err != nil {
		t.Fatal(err)
	}
}
