package idemtest_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

func TestAMutexThatIsUnlockedBeforeTheCommit(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		const balance = "SELECT n FROM balance"
		s := connect(t, 4)
		testdb.Must(t, s.exec(t.Context(), "CREATE TABLE balance AS SELECT 0 AS n"))
		var mu sync.Mutex
		check := func(unlock func(context.Context)) error {
			endpoint := s.endpoint(s.wrap(idemhttp.Config{}, creating(func(ctx context.Context) (int, error) {
				mu.Lock()
				defer unlock(ctx)
				n, err := s.onDB(balance)(ctx)
				return n, errors.Join(err, s.exec(ctx, fmt.Sprint("UPDATE balance SET n = ", n+10)))
			})))
			endpoint.Effects = s.onPool(balance)
			return idemtest.Check(t.Context(), endpoint)
		}
		oneFault(t, "too early", check(func(context.Context) { mu.Unlock() }), "two keys at once", "pgidem.AfterAttempt")
		testdb.Is(t, check(func(ctx context.Context) {
			testdb.Is(t, pgidem.AfterAttempt(ctx, func(context.Context, error) { mu.Unlock() }), nil)
		}), nil)
	})
}
