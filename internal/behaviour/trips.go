package behaviour

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// proxied returns the suite on another pool, and the proxy that counts its round trips.
func (s *dbSuite) proxied() (*dbSuite, *pgproxy.Proxy) {
	proxy, err := pgproxy.Start(s.pool.Config().ConnString())
	testdb.Must(s, err)
	s.Cleanup(proxy.Close)
	return &dbSuite{T: s.T, Service: s.connect(s.T, proxy.URL), pool: s.pool}, proxy
}

// trips counts the round trips of a request. The first ones prepare statements, and a
// driver may check an idle connection, so the fewest of a few tries count.
func (s *dbSuite) trips(proxy *pgproxy.Proxy, handler http.Handler, keyed bool) int64 {
	fewest := int64(1000)
	for range 5 {
		before, key := proxy.RoundTrips(), ""
		if keyed {
			key = testdb.Name()
		}
		testdb.Equal(s, "status", post(s.Context(), handler, key, "").Code, http.StatusCreated)
		fewest = min(fewest, proxy.RoundTrips()-before)
	}
	return fewest
}

// tripsInTurn is trips for two kinds of request that take turns.
func (s *dbSuite) tripsInTurn(proxy *pgproxy.Proxy, send func(kind int) *httptest.ResponseRecorder) [2]int64 {
	fewest := [2]int64{1000, 1000}
	for i := range 10 {
		before := proxy.RoundTrips()
		testdb.Equal(s, "status", send(i%2).Code, http.StatusCreated)
		fewest[i%2] = min(fewest[i%2], proxy.RoundTrips()-before)
	}
	return fewest
}

// atTheTop fails in a subtransaction.
func (s *dbSuite) atTheTop(ctx context.Context) error {
	_, err := s.Int(ctx, "SELECT length(pg_export_snapshot())")
	return err
}

// transact commits an order, as an existing handler does.
func (s *dbSuite) transact(ctx context.Context, level pgx.TxIsoLevel) error {
	tx, err := s.Begin(ctx, level, false)
	if err != nil {
		return err
	}
	defer tx.Rollback(ctx)
	if _, err := Create(ctx, tx); err != nil {
		return err
	}
	return tx.Commit(ctx)
}

// habitually runs fn as a handler whose requests have so far begun with a transaction.
func (s *dbSuite) habitually(fn func(context.Context) error) (status int) {
	work := func(ctx context.Context) error { return s.transact(ctx, "") }
	route := strings.Map(func(r rune) rune { return 'a' + r%26 }, testdb.Name()) // a new one, that looks like no id
	handler := s.behind(idemhttp.Config{Fate: idemhttp.KeepRefusals, Operation: func(*http.Request) string { return route }}, func(ctx context.Context) error { return work(ctx) })
	testdb.Equal(s, "status", post(s.Context(), handler, testdb.Name(), "").Code, http.StatusCreated)
	testdb.Exec(s, s.pool, "TRUNCATE orders, pgidem.keys")
	work = fn
	return post(s.Context(), handler, testdb.Name(), "").Code
}

var tripCases = map[string]func(*dbSuite){
	"a handler's own transaction adds no round trip": func(s *dbSuite) {
		s, proxy := s.proxied()
		one := func(ctx context.Context) error { return s.transact(ctx, "") }
		read := func(ctx context.Context) error { _, err := s.Int(ctx, "SELECT 1"); return err }
		serializable := idemhttp.Config{Options: []pgidem.Option{pgidem.WithIsolation(pgx.Serializable)}}
		for _, c := range []struct {
			name string
			cfg  idemhttp.Config
			work func(context.Context) error
			// more is how many it adds.
			more int64
		}{
			{"one transaction", idemhttp.Config{}, one, 0},
			{"with a Fate", idemhttp.Config{Fate: idemhttp.KeepRefusals, SkipKeyless: true}, one, 0},
			{"at the attempt's level", serializable, func(ctx context.Context) error { return s.transact(ctx, pgx.Serializable) }, 0},
			{"with a hook", idemhttp.Config{}, func(ctx context.Context) error {
				return errors.Join(one(ctx), pgidem.AfterCommit(ctx, func(context.Context) {}))
			}, 0},
			{"a read first", idemhttp.Config{}, func(ctx context.Context) error { return errors.Join(read(ctx), one(ctx)) }, 1},
			{"a read last", idemhttp.Config{}, func(ctx context.Context) error { return errors.Join(one(ctx), read(ctx)) }, 1},
			{"three transactions", idemhttp.Config{}, func(ctx context.Context) error { return errors.Join(one(ctx), one(ctx), one(ctx)) }, -2},
		} {
			c.cfg.Operation = func(*http.Request) string { return c.name } // so that each is a route of its own
			added := s.trips(proxy, s.behind(c.cfg, c.work), true) - s.trips(proxy, answering(c.work), true)
			testdb.Equal(s, c.name, added, s.KeyTrips+c.more)
		}
		testdb.Equal(s, "with no key", s.trips(proxy, s.behind(idemhttp.Config{}, one), false), s.trips(proxy, answering(one), false))
	},

	"a savepoint that is sent ahead rolls back only its own transaction": func(s *dbSuite) {
		for name, first := range map[string]func(context.Context) error{"nothing": func(context.Context) error { return nil }, "a write": s.insert} {
			testdb.Equal(s, name, s.habitually(func(ctx context.Context) error {
				return errors.Join(first(ctx), s.nest(ctx).Rollback(ctx), s.insert(ctx))
			}), http.StatusCreated)
			testdb.Rows(s, s.pool, map[string]int{"nothing": 1, "a write": 2}[name], 1)
		}
	},

	"a commit that is not sent yet still knows of a failure": func(s *dbSuite) {
		testdb.Equal(s, "status", s.habitually(func(ctx context.Context) error {
			tx := s.nest(ctx)
			_, err := tx.Int(ctx, "SELECT 1/0")
			testdb.Says(s, err, "division by zero")
			if tx.Commit(ctx) == nil {
				s.Error("a failed transaction has committed")
			}
			return s.insert(ctx)
		}), http.StatusCreated)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"a commit that is not sent yet still ends READ ONLY": func(s *dbSuite) {
		for orders, then := range []func(context.Context) error{
			func(context.Context) error { return nil }, s.insert, func(ctx context.Context) error { return errors.Join(s.transact(ctx, ""), s.insert(ctx)) },
		} {
			testdb.Equal(s, fmt.Sprint("status ", orders), s.habitually(func(ctx context.Context) error {
				tx, err := s.Begin(ctx, "", false)
				testdb.Must(s, err)
				_, err = tx.Int(ctx, "SELECT length(set_config('transaction_read_only', 'on', true))")
				return errors.Join(err, tx.Commit(ctx), then(ctx))
			}), http.StatusCreated)
			testdb.Rows(s, s.pool, orders, 1)
		}
	},

	"a refusal keeps a commit that is not sent yet": func(s *dbSuite) {
		testdb.Equal(s, "status", s.habitually(func(ctx context.Context) error {
			return errors.Join(s.transact(ctx, ""), errRefused)
		}), http.StatusUnauthorized)
		testdb.Rows(s, s.pool, 1, 0)
	},

	"a savepoint that is sent ahead in vain changes nothing, and is seldom sent again": func(s *dbSuite) {
		s, proxy := s.proxied()
		work := func(ctx context.Context) error { return s.transact(ctx, "") }
		works := [2]func(context.Context) error{work, s.atTheTop}
		handler := s.behind(idemhttp.Config{}, func(ctx context.Context) error { return work(ctx) })
		alone := s.trips(proxy, s.behind(idemhttp.Config{}, s.atTheTop), true)
		testdb.Equal(s, "round trips", s.tripsInTurn(proxy, func(i int) *httptest.ResponseRecorder {
			work = works[i]
			return post(s.Context(), handler, testdb.Name(), "")
		})[1], alone)
	},

	"routes are told apart before the router has": func(s *dbSuite) {
		s, proxy := s.proxied()
		one := func(ctx context.Context) error { return s.transact(ctx, "") }
		want := [2]int64{s.trips(proxy, answering(one), true) + s.KeyTrips, s.trips(proxy, s.behind(idemhttp.Config{}, s.atTheTop), true)}
		inner, outer := http.NewServeMux(), http.NewServeMux()
		inner.Handle("/api/a/{id}", answering(one))
		inner.Handle("/api/b/{id}", answering(s.atTheTop))
		idempotent, err := s.Middleware(idemhttp.Config{Scope: idemhttp.SingleTenant})
		testdb.Must(s, err)
		outer.Handle("/api/", idempotent(inner))
		id := 0
		for _, handler := range []http.Handler{idempotent(inner), outer} {
			testdb.Equal(s, "round trips", s.tripsInTurn(proxy, func(i int) *httptest.ResponseRecorder {
				r := request(s.Context(), "k", "")
				id++
				r.URL.Path = fmt.Sprint([]string{"/api/a/", "/api/b/"}[i], id)
				return send(handler, r)
			}), want)
		}
	},
}
