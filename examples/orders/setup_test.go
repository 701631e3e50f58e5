package main

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

type setUpFunc func(context.Context, *errgroup.Group, *pgxpool.Pool) (*http.Server, error)

func service(t *testing.T, pool *pgxpool.Pool, setUp setUpFunc) http.Handler {
	var group errgroup.Group
	server, err := setUp(t.Context(), &group, pool)
	testdb.Must(t, err)
	t.Cleanup(func() { testdb.Is(t, group.Wait(), nil) })
	return server.Handler
}

func post(tenant, path, contentType, body string) func(key string) *http.Request {
	return func(key string) *http.Request {
		r := httptest.NewRequest(http.MethodPost, path, strings.NewReader(body))
		r.Header.Set("Authorization", "Bearer "+tenant+"-token")
		r.Header.Set("Content-Type", contentType)
		r.Header.Set("Idempotency-Key", key)
		return r
	}
}

func rowsOf(pool *pgxpool.Pool, table string) func(context.Context) (int, error) {
	return func(ctx context.Context) (n int, err error) {
		err = pool.QueryRow(ctx, "SELECT count(*) FROM shop."+table).Scan(&n)
		return n, err
	}
}

func checkOrders(ctx context.Context, pool *pgxpool.Pool, handler http.Handler) error {
	return idemtest.Check(ctx, idemtest.Endpoint{
		Handler:     handler,
		Request:     post("acme", "/orders", "application/json", `{"item":"tea","quantity":2}`),
		Changed:     post("acme", "/orders", "application/json", `{"item":"tea","quantity":3}`),
		OtherTenant: post("globex", "/orders", "application/json", `{"item":"tea","quantity":2}`),
		Effects:     rowsOf(pool, "orders"),
	})
}

// The same handlers and repository make duplicates under one set-up, and none under the
// other. The two are at most ten lines apart, imports, migration and purge included.
func TestTenLinesMakeAServiceIdempotent(t *testing.T) {
	pool := testdb.Connect(t, testdb.EmptyURL(t), testdb.Conns(4))
	testdb.Says(t, checkOrders(t.Context(), pool, service(t, pool, setUpBefore)), "did its work again")
	testdb.Must(t, checkOrders(t.Context(), pool, service(t, pool, setUp)))

	const module = "github.com/pgidem/idempotency/"
	imports, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "./shop", "./store").Output()
	testdb.Must(t, err)
	ours := slices.DeleteFunc(strings.Fields(string(imports)), func(path string) bool { return !strings.HasPrefix(path, module) })
	testdb.Equal(t, "what they link of this module", ours, []string{module + "examples/orders/store", module + "examples/orders/shop"})

	if n := linesChanged(code(t, "before_test.go"), code(t, "setup.go")); n > 10 {
		t.Errorf("the set-up changes %d lines", n)
	}
}

// code returns the lines of a file, without its comments.
func code(t *testing.T, path string) []string {
	text, err := os.ReadFile(path)
	testdb.Must(t, err)
	return slices.DeleteFunc(strings.Split(string(text), "\n"), func(line string) bool { return strings.HasPrefix(line, "//") })
}

// linesChanged counts the lines that are added, removed or replaced.
func linesChanged(before, after []string) int {
	cost := make([]int, len(after)+1)
	for j := range cost {
		cost[j] = j
	}
	for i, old := range before {
		next := []int{i + 1}
		for j, line := range after {
			replace := cost[j]
			if line != old {
				replace++
			}
			next = append(next, min(replace, cost[j+1]+1, next[j]+1))
		}
		cost = next
	}
	return cost[len(after)]
}

func TestUploadsAndRefundsAreIdempotent(t *testing.T) {
	pool := testdb.New(t)
	handler := service(t, pool, setUp)
	upload := func(tenant, file string) func(string) *http.Request {
		return post(tenant, "/uploads", "multipart/form-data; boundary=b",
			fmt.Sprintf("--b\r\nContent-Disposition: form-data; name=file; filename=a\r\n\r\n%s\r\n--b--", file))
	}
	testdb.Must(t, idemtest.Check(t.Context(), idemtest.Endpoint{
		Handler: handler, Effects: rowsOf(pool, "uploads"),
		Request: upload("acme", "abc"), Changed: upload("acme", "abd"), OtherTenant: upload("globex", "abc"),
	}))

	testdb.Exec(t, pool, "INSERT INTO shop.orders (tenant, item, quantity) VALUES ('acme', 'tea', 1), ('globex', 'tea', 1)")
	testdb.Must(t, idemtest.Check(t.Context(), idemtest.Endpoint{
		Handler: handler, Effects: rowsOf(pool, "refunds"),
		Request: post("acme", "/orders/1/refunds", "", ""), OtherTenant: post("globex", "/orders/2/refunds", "", ""),
	}))
}

func TestAnOrderInsideTheTestsTransaction(t *testing.T) {
	pool := testdb.New(t)
	handler := service(t, pool, setUp)

	tx, err := pool.Begin(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer tx.Rollback(t.Context())
	ctx := idemtest.WithTx(t.Context(), tx)

	r, w := post("acme", "/orders", "application/json", `{"item":"tea","quantity":2}`)("k"), httptest.NewRecorder()
	handler.ServeHTTP(w, r.WithContext(ctx))

	testdb.Equal(t, "status", w.Code, http.StatusCreated)
	testdb.Equal(t, "orders inside", testdb.Value[int](t, tx, "SELECT count(*) FROM shop.orders"), 1)
	testdb.Equal(t, "orders outside", testdb.Value[int](t, pool, "SELECT count(*) FROM shop.orders"), 0)
}
