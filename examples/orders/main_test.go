package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
)

func TestMain(m *testing.M) { testdb.Main(m) }

func start(t *testing.T) (addr string) {
	t.Setenv("DATABASE_URL", testdb.EmptyURL(t))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testdb.Must(t, err)
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx, listener) }()
	t.Cleanup(func() {
		stop()
		testdb.Is(t, <-done, nil)
	})
	return listener.Addr().String()
}

func TestService(t *testing.T) {
	addr := start(t)
	form := func(boundary string) string {
		return "--" + boundary + "\r\nContent-Disposition: form-data; name=file; filename=a\r\n\r\nabc\r\n--" + boundary + "--"
	}
	const (
		tea    = `{"item":"tea","quantity":2}`
		upload = `{"id":1,"size":3,"sha256":"ba7816bf`
	)
	for _, step := range []struct{ route, tenant, key, boundary, body, want string }{
		{"POST /orders", "nobody", "1", "", tea, "401 [] "},
		{"POST /orders", "acme", "1", "", `{"item":"tea"}`, "422 [] "},
		{"POST /orders", "acme", "1", "", "{\"item\":\"caf\xe9\",\"quantity\":1}", "400 [] "},
		{"POST /orders", "acme", "1", "", tea, `201 [] {"id":1,`},
		{"POST /orders", "acme", "1", "", tea, `201 [true] {"id":1,`},
		{"POST /orders", "acme", "1", "", `{"item":"tea","quantity":3}`, "409 [] "},
		{"POST /orders", "globex", "1", "", "\ufeff" + tea, `201 [] {"id":2,`},
		{"GET /orders", "acme", "", "", "", `200 [] [{"id":1,"item":"tea","quantity":2}]`},
		{"POST /orders/1/refunds", "globex", "1", "", "", "404 [] "},
		{"POST /orders/1/refunds", "acme", "1", "", "", `201 [] {"id":1,"order_id":1}`},
		{"POST /orders/1/refunds", "acme", "1", "", "", `201 [true] {"id":1,"order_id":1}`},
		{"POST /orders/1/refunds", "acme", "", "", "", `201 [] {"id":2,"order_id":1}`},
		{"POST /uploads", "acme", "1", "a", form("a"), "201 [] " + upload},
		{"POST /uploads", "acme", "1", "b", form("b"), "201 [true] " + upload},
	} {
		method, path, _ := strings.Cut(step.route, " ")
		req, err := http.NewRequestWithContext(t.Context(), method, "http://"+addr+path, strings.NewReader(step.body))
		testdb.Must(t, err)
		req.Header.Set("Authorization", "Bearer "+step.tenant+"-token")
		if step.key != "" {
			req.Header.Set("Idempotency-Key", step.key)
		}
		if step.boundary != "" {
			req.Header.Set("Content-Type", "multipart/form-data; boundary="+step.boundary)
		}
		response, err := http.DefaultClient.Do(req)
		testdb.Must(t, err)
		body, err := io.ReadAll(response.Body)
		testdb.Must(t, err)
		testdb.Must(t, response.Body.Close())
		if got := fmt.Sprintf("%d %v %s", response.StatusCode, response.Header["Idempotent-Replayed"], body); !strings.HasPrefix(got, step.want) {
			t.Errorf("%+v: got %s", step, got)
		}
	}
}

func TestReadmeCurlCalls(t *testing.T) {
	if _, err := exec.LookPath("curl"); err != nil {
		testdb.Missing(t, "curl is not on PATH")
	}
	calls := strings.ReplaceAll(testdb.Snippet(t, "README.md", "curl "), "127.0.0.1:8080", start(t))
	output, err := exec.CommandContext(t.Context(), "sh", "-c", calls).Output()
	testdb.Must(t, err)
	if strings.Count(string(output), `{"id":1,`) != 2 || strings.Count(string(output), "Idempotent-Replayed: true") != 1 {
		t.Errorf("the calls printed:\n%s", output)
	}
}
