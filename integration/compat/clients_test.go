package compat

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-retryablehttp"
	"github.com/stripe/stripe-go/v85"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// lossy serves orders through a proxy that drops the first two replies. When the test
// ends, there must have been three attempts and one order.
func lossy(t *testing.T) (baseURL string) {
	idempotent, pool := newMiddleware(t)
	backend := httptest.NewServer(authenticate(idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := insert(r, r.FormValue("name"))
		fmt.Fprint(w, body)
	}))))
	target, err := url.Parse(backend.URL)
	testdb.Must(t, err)

	var attempts atomic.Int64
	forward := httputil.NewSingleHostReverseProxy(target)
	forward.ModifyResponse = func(*http.Response) error {
		if attempts.Add(1) <= 2 {
			return errors.New("dropped")
		}
		return nil
	}
	forward.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) }
	proxy := httptest.NewServer(forward)
	t.Cleanup(func() {
		proxy.Close()
		backend.Close()
		testdb.Equal(t, "attempts", attempts.Load(), 3)
		testdb.Rows(t, pool, 1, 1)
	})
	return proxy.URL
}

const firstOrder = `{"id" : "1", "item" : "tea"}`

func TestRetryableHTTP(t *testing.T) {
	t.Parallel()
	client := retryablehttp.NewClient()
	client.RetryWaitMin, client.Logger = time.Millisecond, nil
	req, err := retryablehttp.NewRequestWithContext(t.Context(), http.MethodPost, lossy(t), []byte("name=tea"))
	testdb.Must(t, err)
	req.Header = http.Header{"Authorization": {"Bearer acme"}, "Idempotency-Key": {"k"}, "Content-Type": {"application/x-www-form-urlencoded"}}
	response, err := client.Do(req)
	testdb.Must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	testdb.Must(t, err)
	testdb.Equal(t, "body", string(body), firstOrder)
}

func TestCurl(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("curl"); err != nil {
		testdb.Missing(t, "curl is not on PATH")
	}
	file := filepath.Join(t.TempDir(), "upload")
	testdb.Must(t, os.WriteFile(file, []byte(strings.Repeat("x", 3<<20)), 0o600))
	for name, body := range map[string][]string{"form": {"-d", "name=tea"}, "multipart": {"-F", "name=tea", "-F", "file=@" + file}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			output, err := exec.CommandContext(t.Context(), "curl", append(body, "--silent", "--retry", "3", "--retry-all-errors", "--retry-delay", "1",
				"-H", "Authorization: Bearer acme", "-H", "Idempotency-Key: k", lossy(t))...).Output()
			testdb.Must(t, err)
			testdb.Equal(t, "body", string(output), firstOrder)
		})
	}
}

// stripe-go makes up the key itself, and keeps it across its retries.
func TestStripeGo(t *testing.T) {
	t.Parallel()
	backend := stripe.GetBackendWithConfig(stripe.APIBackend, &stripe.BackendConfig{
		URL: new(lossy(t)), MaxNetworkRetries: new(int64(3)), EnableTelemetry: new(false),
		LeveledLogger: &stripe.LeveledLogger{Level: stripe.LevelNull},
	})
	client := stripe.NewClient("acme", stripe.WithBackends(&stripe.Backends{API: backend, Connect: backend, Uploads: backend, MeterEvents: backend}))
	customer, err := client.V1Customers.Create(t.Context(), &stripe.CustomerCreateParams{Name: new("tea")})
	testdb.Must(t, err)
	testdb.Equal(t, "id and marker", []string{customer.ID, customer.LastResponse.Header.Get("Idempotent-Replayed")}, []string{"1", "true"})
}

// Go's Transport resends a keyed request at once if a connection that it has used before breaks.
func TestTransportResendsInFlight(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		options []pgidem.Option
		status  int
		body    string
	}{
		"by default": {nil, http.StatusConflict, "idempotency_key_in_flight"},
		"WithWait":   {[]pgidem.Option{pgidem.WithWait(30 * time.Second)}, http.StatusOK, firstOrder},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			idempotent, pool := newMiddleware(t, test.options...)
			claimed, finish := make(chan struct{}), make(chan struct{})
			orders := authenticate(idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				body, _ := insert(r, "tea")
				close(claimed)
				select {
				case <-finish:
				case <-t.Context().Done():
				}
				fmt.Fprint(w, body)
			})))
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				// As behind a proxy, the server does not learn that the client has gone.
				orders.ServeHTTP(w, r.WithContext(context.WithoutCancel(r.Context())))
			}))
			t.Cleanup(server.Close)

			// This 401 leaves a connection for the order to use again.
			warm, err := server.Client().Get(server.URL)
			testdb.Must(t, err)
			testdb.Must(t, warm.Body.Close())

			req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, server.URL, strings.NewReader("name=tea"))
			testdb.Must(t, err)
			req.Header = http.Header{"Authorization": {"Bearer acme"}, "Idempotency-Key": {"k"}}
			var answered atomic.Bool
			go func() {
				defer close(finish)
				<-claimed
				before := pool.Stat().AcquireCount()
				server.CloseClientConnections()
				testdb.Eventually(t, "the resent request is answered, or is polling", func() bool {
					return answered.Load() || pool.Stat().AcquireCount() > before+2
				})
			}()
			response, err := server.Client().Do(req)
			answered.Store(true)
			testdb.Must(t, err)
			defer response.Body.Close()
			body, err := io.ReadAll(response.Body)
			if err != nil || response.StatusCode != test.status || !strings.Contains(string(body), test.body) {
				t.Errorf("got %d %s (%v), want %d with %s", response.StatusCode, body, err, test.status, test.body)
			}
			server.Close() // waits for the first attempt
			testdb.Rows(t, pool, 1, 1)
		})
	}
}
