//go:build unix

package integration

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// stopAfterSteps leaves a key unfinished in Run and behind the middleware, each with and without encryption.
// Their steps return word, and it returns what they got.
func stopAfterSteps(t *testing.T, pool *pgxpool.Pool, word string) (got []string) {
	errStop := errors.New("stop")
	work := func(ctx context.Context, _ pgx.Tx) (int, error) {
		order, stepErr := pgidem.Step(ctx, "reserve", func(context.Context) (struct{ Item string }, error) { return struct{ Item string }{word}, nil })
		charge, callErr := pgidem.Call(ctx, "charge", func(context.Context, string) ([]byte, error) { return []byte(word), nil })
		got = append(got, fmt.Sprintf("%s %s %v", order.Item, charge, errors.Join(stepErr, callErr)))
		return 0, errStop
	}
	ttl := pgidem.WithTTL(200 * 365 * 24 * time.Hour)
	for _, c := range []struct {
		key    string
		option pgidem.Option
	}{{"plain", ttl}, {"encrypted", pgidem.WithEncryption(fixtureCipher(t))}} {
		_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: c.key}, []byte("body"), work, ttl, c.option)
		testdb.Is(t, err, errStop)

		middleware, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: idemhttp.SingleTenant, Options: []pgidem.Option{ttl, c.option}})
		testdb.Must(t, err)
		r := httptest.NewRequest(http.MethodPost, "/orders", nil)
		r.Header.Set("Idempotency-Key", c.key)
		middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = work(r.Context(), nil)
			w.WriteHeader(http.StatusBadGateway)
		})).ServeHTTP(httptest.NewRecorder(), r)
	}
	return got
}

func TestReleasedStepsGoOn(t *testing.T) {
	t.Parallel()
	if *newFixture != "" {
		pool := testdb.New(t)
		stopAfterSteps(t, pool, "stored")
		writeFixture(t, pool)
	}
	const stored = "stored stored <nil>"
	testdb.Equal(t, "values", stopAfterSteps(t, loadFixture(t, "testdata/steps_v4.csv", 2), "ran again"), []string{stored, stored, stored, stored})
}
