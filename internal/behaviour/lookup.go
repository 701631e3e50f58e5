package behaviour

import (
	"context"
	"errors"
	"net/http"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// lookedUp fails the test unless looking key up gives that.
func (s *dbSuite) lookedUp(key pgidem.Key, found bool, want error, opts ...pgidem.Option) pgidem.Result[Order] {
	s.Helper()
	result, got, err := s.Lookup(s.Context(), key, opts...)
	testdb.Is(s, err, want)
	testdb.Equal(s, "found", got, found)
	return result
}

var lookupCases = map[string]func(*dbSuite){
	"Lookup finds what has committed, until it expires": func(s *dbSuite) {
		key := pgidem.Key{Scope: `a"c,m\e {é}`, Operation: "order", Value: "k"}
		s.lookedUp(key, false, nil)
		first, err := Run().Connect(s.T, s.pool.Config().ConnString()).Call(s.Context(), "", key, []byte("tea"), func(ctx context.Context, tx Tx) (Order, error) {
			s.lookedUp(key, false, nil)
			return Create(ctx, tx)
		})
		testdb.Must(s, err)
		first.Replayed = true
		testdb.Equal(s, "result", s.lookedUp(key, true, nil), first)
		s.lookedUp(pgidem.Key{Operation: key.Operation, Value: key.Value}, false, nil)
		s.lookedUp(pgidem.Key{Scope: key.Scope, Value: key.Value}, false, nil)
		testdb.Expire(s, s.pool)
		s.lookedUp(key, false, nil)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"Lookup says why it has no result": func(s *dbSuite) {
		key, secret := named("k"), pgidem.WithEncryption(testdb.NewAEAD(s))
		testdb.Must(s, s.Service.Run(s.Context(), key, s.insert, secret))
		s.lookedUp(key, true, nil, secret)
		s.lookedUp(key, true, pgidem.ErrUnreadableResult)
		testdb.Exec(s, s.pool, "UPDATE pgidem.keys SET result = ''")
		s.lookedUp(key, true, pgidem.ErrNoResult)
		s.lookedUp(pgidem.Key{}, false, pgidem.ErrInvalidKey)
		testdb.Exec(s, s.pool, "DROP SCHEMA pgidem CASCADE")
		s.lookedUp(key, false, pgidem.ErrNotMigrated)
		testdb.Eventually(s, "no connection is in use", func() bool { return s.InUse() == 0 })
	},

	"Lookup reads what the middleware stored": func(s *dbSuite) {
		post(s.Context(), s.behind(idemhttp.Config{}, s.insert), "k", "tea")
		key := pgidem.Key{Operation: "POST /orders", Value: "k"}
		result, found, err := s.LookupResponse(s.Context(), key)
		if !found || err != nil || result.Value.Status != http.StatusCreated || string(result.Value.Body) != "tea" {
			s.Errorf("got %+v, %v, %v", result, found, err)
		}
		s.lookedUp(key, true, pgidem.ErrUnreadableResult)
	},

	"Lookup finds a key that is kept without its writes": func(s *dbSuite) {
		failing := func(ctx context.Context) error { return errors.Join(s.insert(ctx), errors.New("failed")) }
		post(s.Context(), s.behind(idemhttp.Config{LockOnlyBytes: 1}, failing), "lock-only", "tea")
		post(s.Context(), s.behind(idemhttp.Config{Fate: func(int) idemhttp.Fate { return idemhttp.RollBackAndStore }}, failing), "stored", "tea")
		testdb.Rows(s, s.pool, 0, 2)
		s.lookedUp(pgidem.Key{Operation: "POST /orders", Value: "lock-only"}, true, pgidem.ErrNoResult)
		result, _, err := s.LookupResponse(s.Context(), pgidem.Key{Operation: "POST /orders", Value: "stored"})
		testdb.Must(s, err)
		testdb.Equal(s, "status", result.Value.Status, http.StatusInternalServerError)
	},

	"Lookup takes one round trip on pgx, and leaves no transaction": func(s *dbSuite) {
		s, proxy := s.proxied()
		testdb.Equal(s, "round trips", s.trips(proxy, answering(func(ctx context.Context) error {
			_, _, err := s.Lookup(ctx, key)
			return err
		}), false), map[bool]int64{true: 1, false: 5}[s.KeyTrips == 0])
		testdb.Exec(s, s.pool, "ALTER TABLE pgidem.keys DROP slack")
		s.lookedUp(key, false, pgidem.ErrNotMigrated)
		testdb.Must(s, s.insert(s.Context()))
		testdb.Rows(s, s.pool, 1, 0)
	},

	"Lookup keeps no call from its key": func(s *dbSuite) {
		for range 20 {
			key := named(testdb.Name())
			Together(4, func(i int) {
				if i == 0 {
					testdb.Is(s, s.Service.Run(s.Context(), key, s.insert), nil)
				} else {
					_, _, err := s.Lookup(s.Context(), key)
					testdb.Is(s, err, nil)
				}
			})
		}
	},
}
