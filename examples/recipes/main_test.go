package recipes

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func TestMain(m *testing.M) { testdb.Main(m) }

// A shop is the service behind every recipe. It knows nothing of keys.
type shop struct {
	*testing.T
	pool *pgxpool.Pool
	db   *pgidem.DB
	// next has what the next orders do once their row is written.
	next chan func() error
}

func newShop(t *testing.T) *shop {
	pool := testdb.New(t)
	return &shop{t, pool, pgidem.NewDB(pool), make(chan func() error, 2)}
}

var errSoldOut = errors.New("sold out")

func succeed() error { return nil }
func sellOut() error { return errSoldOut }

func (s *shop) order(ctx context.Context, item string) (id int64, err error) {
	if err := s.db.QueryRow(ctx, "INSERT INTO orders (item) VALUES ($1) RETURNING id", item).Scan(&id); err != nil {
		return 0, err
	}
	select {
	case then := <-s.next:
		return id, then()
	default:
		return id, nil
	}
}

// hold calls send, and keeps its order in flight until finish says how that ends.
func (s *shop) hold(send func() reply) (finish func(error) reply) {
	s.Helper()
	held, outcome, done := make(chan struct{}), make(chan error), make(chan reply, 1)
	s.next <- func() error {
		close(held)
		select {
		case err := <-outcome:
			return err
		case <-s.Context().Done():
			return s.Context().Err()
		}
	}
	go func() { done <- send() }()
	select {
	case <-held:
	case got := <-done:
		s.Fatalf("got %+v without an order", got)
	}
	return func(err error) reply {
		outcome <- err
		return <-done
	}
}

func (s *shop) middleware(cfg idemhttp.Config) func(http.Handler) http.Handler {
	cfg.Scope, cfg.Logger = idemhttp.SingleTenant, slog.New(slog.DiscardHandler)
	idempotent, err := idemhttp.Middleware(s.pool, cfg)
	testdb.Must(s, err)
	return idempotent
}

// A poster sends a body with a header, which alternates names and values.
type poster func(body string, header ...string) reply

type reply struct {
	Status     int
	Body       string
	Replayed   bool
	RetryAfter string
}

func (r reply) replayed() reply {
	r.Replayed = true
	return r
}

// serve starts a server, and returns a client for its /v1/orders. That reports a failure
// to connect in the reply, since it may run off the test's goroutine.
func (s *shop) serve(handler http.Handler) poster {
	server := httptest.NewServer(handler)
	s.Cleanup(server.Close)
	return func(body string, header ...string) reply {
		req, err := http.NewRequestWithContext(s.Context(), http.MethodPost, server.URL+"/v1/orders", strings.NewReader(body))
		if err != nil {
			return reply{Body: err.Error()}
		}
		req.Header.Set("Content-Type", "application/json")
		for i := 0; i < len(header); i += 2 {
			req.Header.Add(header[i], header[i+1])
		}
		response, err := server.Client().Do(req)
		if err != nil {
			return reply{Body: err.Error()}
		}
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		if err != nil {
			return reply{Body: err.Error()}
		}
		return reply{response.StatusCode, string(text), response.Header.Get("Idempotent-Replayed") == "true", response.Header.Get("Retry-After")}
	}
}

func key(value string) []string { return []string{"Idempotency-Key", value} }

// is checks a reply, whose body need only contain that of want.
func (s *shop) is(what string, got, want reply) {
	s.Helper()
	if strings.Contains(got.Body, want.Body) {
		want.Body = got.Body
	}
	testdb.Equal(s, what, got, want)
}
