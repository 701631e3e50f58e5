package behaviour

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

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

// trips counts the round trips of a request.
func (s *dbSuite) trips(proxy *pgproxy.Proxy, handler http.Handler, keyed bool) int64 {
	return proxy.TripsOf(func() {
		key := ""
		if keyed {
			key = testdb.Name()
		}
		testdb.Equal(s, "status", post(s.Context(), handler, key, "").Code, http.StatusCreated)
	})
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

// served runs fn as a handler, for which a savepoint may be sent ahead.
func (s *dbSuite) served(fn func(context.Context) error) (status int) {
	testdb.Exec(s, s.pool, "TRUNCATE orders, pgidem.keys")
	return post(s.Context(), s.behind(idemhttp.Config{Fate: idemhttp.KeepRefusals}, fn), testdb.Name(), "").Code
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
			{"at a level that is only the database's default", idemhttp.Config{}, func(ctx context.Context) error { return s.transact(ctx, pgx.ReadCommitted) }, 1},
			{"with a hook", idemhttp.Config{}, func(ctx context.Context) error {
				return errors.Join(one(ctx), pgidem.AfterCommit(ctx, func(context.Context) {}))
			}, 0},
			{"a read first", idemhttp.Config{}, func(ctx context.Context) error { return errors.Join(read(ctx), one(ctx)) }, 1},
			{"a read last", idemhttp.Config{}, func(ctx context.Context) error { return errors.Join(one(ctx), read(ctx)) }, 0},
			{"three transactions", idemhttp.Config{}, func(ctx context.Context) error { return errors.Join(one(ctx), one(ctx), one(ctx)) }, -2},
		} {
			added := s.trips(proxy, s.behind(c.cfg, c.work), true) - s.trips(proxy, answering(c.work), true)
			if s.KeyTrips == 0 || c.name == "one transaction" { // other drivers send nothing ahead
				testdb.Equal(s, c.name, added, s.KeyTrips+c.more)
			}
		}
		testdb.Equal(s, "with no key", s.trips(proxy, s.behind(idemhttp.Config{}, one), false), s.trips(proxy, answering(one), false))
	},

	"a savepoint that is sent ahead rolls back only its own transaction": func(s *dbSuite) {
		for name, first := range map[string]func(context.Context) error{"nothing": func(context.Context) error { return nil }, "a write": s.insert} {
			testdb.Equal(s, name, s.served(func(ctx context.Context) error {
				return errors.Join(first(ctx), s.nest(ctx).Rollback(ctx), s.insert(ctx))
			}), http.StatusCreated)
			testdb.Rows(s, s.pool, map[string]int{"nothing": 1, "a write": 2}[name], 1)
		}
	},

	"a commit that is not sent yet still knows of a failure": func(s *dbSuite) {
		testdb.Equal(s, "status", s.served(func(ctx context.Context) error {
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
			testdb.Equal(s, fmt.Sprint("status ", orders), s.served(func(ctx context.Context) error {
				tx, err := s.Begin(ctx, "", false)
				testdb.Must(s, err)
				_, err = tx.Int(ctx, "SELECT length(set_config('transaction_read_only', 'on', true))")
				return errors.Join(err, tx.Commit(ctx), then(ctx))
			}), http.StatusCreated)
			testdb.Rows(s, s.pool, orders, 1)
		}
	},

	"a refusal keeps a commit that is not sent yet": func(s *dbSuite) {
		testdb.Equal(s, "status", s.served(func(ctx context.Context) error {
			return errors.Join(s.transact(ctx, ""), errRefused)
		}), http.StatusUnauthorized)
		testdb.Rows(s, s.pool, 1, 0)
	},

	"a step, a call and a last write take twelve round trips": func(s *dbSuite) {
		s, proxy := s.proxied()
		work := func(ctx context.Context) error {
			return errors.Join(step(ctx, "a", s.insert), call(ctx, "b", nothing), s.insert(ctx))
		}
		want := int64(12)
		if s.KeyTrips > 0 { // lib/pq sends each statement alone
			want = 38
		}
		testdb.Equal(s, "round trips", s.trips(proxy, s.behind(idemhttp.Config{}, work), true), want)
	},

	"WithItemErrors adds no round trip to a clean batch, whose halves' hooks go by their own fate": func(s *dbSuite) {
		s, proxy := s.proxied()
		batch := func(work BatchWork, opts ...pgidem.Option) int64 {
			tx, err := s.Begin(s.Context(), "", false)
			testdb.Must(s, err)
			before := proxy.RoundTrips()
			_, err = tx.(batcher).DoBatch(s.Context(), items(named(testdb.Name()), named(testdb.Name())), work, opts...)
			trips := proxy.RoundTrips() - before
			testdb.Must(s, errors.Join(err, tx.Commit(s.Context())))
			return trips
		}
		all := pgidem.WithItemErrors(func(error) bool { return true })
		batch(CreateEach) // prepares the statements
		testdb.Equal(s, "round trips", batch(CreateEach, all), batch(CreateEach))

		var committed []int
		batch(func(ctx context.Context, _ Tx, fresh []int) ([]Order, error) {
			testdb.Must(s, pgidem.AfterCommit(ctx, func(context.Context) { committed = append(committed, fresh...) }))
			return make([]Order, len(fresh)), map[bool]error{true: errWork}[fresh[0] == 0]
		}, all)
		testdb.Equal(s, "items whose hook has run", committed, []int{1})
	},

	"no request's round trips depend on an earlier one": func(s *dbSuite) {
		s, proxy := s.proxied()
		works := []func(context.Context) error{s.insert, func(ctx context.Context) error { return s.transact(ctx, "") }}
		var work func(context.Context) error
		handler := s.behind(idemhttp.Config{}, func(ctx context.Context) error { return work(ctx) })
		var trips []int64
		for _, work = range slices.Repeat(works, 2) {
			trips = append(trips, s.trips(proxy, handler, true))
		}
		testdb.Equal(s, "round trips", trips[2:], trips[:2])
	},
}
