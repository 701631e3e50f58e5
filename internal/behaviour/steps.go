package behaviour

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

var stepCases = map[string]func(*dbSuite){
	"a retry after a failure at any point has the same order and the same charge": func(s *dbSuite) {
		for point, calls := range map[string]int{inReserve: 1, afterReserve: 1, beforeCharge: 1, inCharge: 2, afterCharge: 1, afterConfirm: 1} {
			for _, mishap := range []func(context.Context) error{fail, func(context.Context) error { panic(errWork) }} {
				s.eachWay(func(c *checkout, try tryer) {
					func() {
						defer func() { _ = recover() }()
						c.tries(at(s.Context(), point, mishap), try, "failed")
					}()
					c.tries(s.Context(), try, "ok")
					c.tries(at(s.Context(), afterReserve, fail), try, "ok") // a replay
					c.has("tea paid", calls, 1)
				})
			}
		}
	},

	"steps work at each isolation level": func(s *dbSuite) {
		for _, level := range []pgx.TxIsoLevel{pgx.RepeatableRead, pgx.Serializable} {
			s.eachWay(func(c *checkout, try tryer) {
				c.tries(at(s.Context(), afterCharge, fail), try, "failed")
				c.tries(at(s.Context(), afterConfirm, func(ctx context.Context) error {
					_, err := s.Int(ctx, "SELECT 1 WHERE current_setting('transaction_isolation') = '"+string(level)+"'")
					return err
				}), try, "ok")
				c.has("tea paid", 1, 1)
			}, pgidem.WithIsolation(level))
		}
	},

	"calls that hang hold no connection, and other requests are served": func(s *dbSuite) {
		c, hanging := s.newCheckout(), 3*s.Size
		try := c.tryServed(idemhttp.Config{}, c.work)
		var waiting, done sync.WaitGroup
		waiting.Add(hanging)
		answer := make(chan struct{})
		for i := range hanging {
			done.Go(func() {
				testdb.Equal(s, "the slow request", try(at(s.Context(), inCharge, func(context.Context) error {
					waiting.Done()
					<-answer
					return nil
				}), fmt.Sprint(i)), "ok")
			})
		}
		waiting.Wait()
		testdb.Equal(s, "connections in use", s.InUse(), 0)
		testdb.Equal(s, "locks", testdb.Locks(s, s.pool), 0)
		testdb.Equal(s, "another request", try(s.Context(), "other"), "ok")
		close(answer)
		done.Wait()
		testdb.Rows(s, s.pool, hanging+1, hanging+1)
	},

	"a call gets the derived key, and is stored though its caller has gone": func(s *dbSuite) {
		ctx, cancel := context.WithCancel(s.Context())
		defer cancel()
		var keys []string
		work := func(ctx context.Context) error {
			_, err := pgidem.Call(ctx, "charge", func(ctx context.Context, key string) (int, error) {
				deadline, _ := ctx.Deadline()
				testdb.Equal(s, "the deadline", time.Until(deadline).Round(20*time.Second), time.Minute)
				keys = append(keys, key)
				cancel()
				return 1, nil
			})
			return err
		}
		testdb.Is(s, s.Service.Run(ctx, key, work), context.Canceled)
		testdb.Is(s, s.Service.Run(s.Context(), key, work), nil)
		testdb.Equal(s, "keys", keys, []string{key.Derive("charge")})
	},

	"each write renews the TTL, so the steps last as long as the result": func(s *dbSuite) {
		s.eachWay(func(c *checkout, try tryer) {
			c.tries(at(s.Context(), afterCharge, func(context.Context) error {
				testdb.Expire(s, s.pool) // as the row of the first step would have by now
				return nil
			}), try, "ok")
			c.tries(at(s.Context(), inReserve, fail), try, "ok")
			c.has("tea paid", 1, 1)
		})
	},

	"no fate forgets a step": func(s *dbSuite) {
		for fate, items := range map[idemhttp.Fate]string{idemhttp.RollBack: "tea", idemhttp.RollBackAndStore: "tea", idemhttp.CommitAndForget: "tea paid paid"} {
			for _, cfg := range []idemhttp.Config{{}, {Fate: func(int) idemhttp.Fate { return fate }}} {
				testdb.Exec(s, s.pool, "TRUNCATE orders, pgidem.keys")
				c := s.newCheckout()
				try := c.tryServed(cfg, func(ctx context.Context) error { return errors.Join(c.work(ctx), idemhttp.SetFate(ctx, fate)) })
				c.tries(s.Context(), try, "ok")
				c.tries(s.Context(), try, "ok")
				c.has(items, 1, 1)
			}
		}
	},

	"in lock-only mode a failure keeps the steps, for the ordinary TTL": func(s *dbSuite) {
		c := s.newCheckout()
		try := c.tryServed(idemhttp.Config{LockOnlyBytes: 1}, c.work)
		hours := func() int {
			return testdb.Value[int](s, s.pool, "SELECT extract(epoch FROM expires_at - created_at)::int / 3600 FROM pgidem.keys")
		}
		c.tries(at(s.Context(), afterConfirm, fail), try, "failed")
		testdb.Equal(s, "hours of the steps", hours(), 24)
		c.tries(s.Context(), try, "ok")
		testdb.Equal(s, "hours of the key", hours(), 24)
		c.tries(s.Context(), try, "in flight")
		c.has("tea paid", 1, 1)
	},

	"with no key steps commit, and nothing is stored": func(s *dbSuite) {
		for _, cfg := range []idemhttp.Config{{}, {KeylessTx: true}} {
			testdb.Exec(s, s.pool, "TRUNCATE orders")
			c := s.newCheckout()
			try := c.tryServed(cfg, c.work)
			testdb.Equal(s, "a failure in the step", try(at(s.Context(), inReserve, fail), ""), "failed")
			testdb.Equal(s, "a failure at the end", try(at(s.Context(), afterConfirm, fail), ""), "failed")
			testdb.Equal(s, "a success", try(at(s.Context(), inCharge, func(context.Context) error {
				testdb.Equal(s, "connections in use", s.InUse(), 0)
				return nil
			}), ""), "ok")
			testdb.Equal(s, "a step alone", c.tryServed(cfg, func(ctx context.Context) error {
				_, err := c.reserve(ctx)
				return err
			})(s.Context(), ""), "ok")
			c.has("tea, tea paid, tea", 2, 2)
			testdb.Rows(s, s.pool, 3, 0)
		}
	},

	"an unfinished row is sealed and encrypted, and damage to it runs nothing": func(s *dbSuite) {
		for _, opts := range [][]pgidem.Option{nil, {pgidem.WithEncryption(testdb.NewAEAD(s))}} {
			testdb.Exec(s, s.pool, "TRUNCATE orders, pgidem.keys")
			c := s.newCheckout()
			try := c.tryServed(idemhttp.Config{Options: opts}, c.work)
			c.tries(at(s.Context(), afterCharge, fail), try, "failed")
			whole := testdb.Value[[]byte](s, s.pool, "SELECT result FROM pgidem.keys WHERE fingerprint = '' AND key = '8254c329'")
			testdb.Equal(s, "format", whole[0], 4)
			testdb.Equal(s, "the key alone opens it", bytes.Contains(testdb.Unseal(s, "", "POST /orders", "k", whole[17:]), []byte("reserve")), opts == nil)

			for _, damaged := range [][]byte{whole[:1], whole[:17], whole[:len(whole)-1], whole[17:], whole} {
				testdb.Exec(s, s.pool, "UPDATE pgidem.keys SET result = $1", damaged)
				c.tries(s.Context(), try, map[bool]string{true: "ok", false: "failed"}[len(damaged) == len(whole)])
			}
			c.has("tea paid", 1, 1)
		}
	},

	"a large value is stored, and one that JSON would change fails the attempt": func(s *dbSuite) {
		large, runs := strings.Repeat("x", 1<<20), 0
		handler := s.behind(idemhttp.Config{}, func(ctx context.Context) error {
			got, err := pgidem.Call(ctx, "label", func(context.Context, string) (string, error) {
				runs++
				return large, nil
			})
			testdb.Equal(s, "the value is whole", got == large, true)
			return errors.Join(err, reach(ctx, afterCharge))
		})
		testdb.Equal(s, "first", post(at(s.Context(), afterCharge, fail), handler, "k", "").Code, http.StatusInternalServerError)
		_, found, err := s.LookupResponse(s.Context(), pgidem.Key{Operation: "POST /orders", Value: "k"})
		testdb.Equal(s, "Lookup finds it", found || err != nil, false)
		testdb.Equal(s, "retry", post(s.Context(), handler, "k", "").Code, http.StatusCreated)
		testdb.Equal(s, "runs", runs, 1)

		type amount struct{ minor int64 }
		testdb.Says(s, s.attempt(func(ctx context.Context) error {
			_, _ = pgidem.Step(ctx, "lossy", func(ctx context.Context) (amount, error) { return amount{1}, s.insert(ctx) })
			return nil
		}), "does not survive storage")
		testdb.Rows(s, s.pool, 0, 1)
	},

	"steps that cannot be read are an error, which does not say that the work is done": func(s *dbSuite) {
		c, encrypted := s.newCheckout(), pgidem.WithEncryption(testdb.NewAEAD(s))
		c.tries(at(s.Context(), afterReserve, fail), c.tryRun(c.work, encrypted), "failed")
		otherType := s.Service.Run(s.Context(), named("k"), func(ctx context.Context) error {
			_, _ = pgidem.Step(ctx, "reserve", func(ctx context.Context) (string, error) { return "", s.insert(ctx) })
			return nil
		}, encrypted)
		for _, err := range []error{otherType, s.Service.Run(s.Context(), named("k"), c.work)} {
			testdb.Says(s, err, "the work for this key is unfinished")
			testdb.Equal(s, "it is ErrUnreadableResult", errors.Is(err, pgidem.ErrUnreadableResult), false)
		}

		tx, err := s.Bare(s.Context())
		testdb.Must(s, err)
		defer tx.Rollback(s.Context())
		results, err := tx.(batcher).DoBatch(s.Context(), items(named("k")), CreateEach)
		testdb.Must(s, err)
		testdb.Equal(s, "a batch", describe(results), []string{"in flight"})
		c.has("tea", 0, 0)
	},
}

var stepDuplicateCases = map[string]func(*dbSuite){
	"a duplicate is in flight in a step, in a call and after them": func(s *dbSuite) {
		for _, point := range []string{inReserve, inCharge, afterConfirm} {
			s.eachWay(func(c *checkout, try tryer) {
				finish := c.pause(try, point)
				c.tries(s.Context(), try, "in flight")
				testdb.Equal(s, "the first", finish(nil), "ok")
				c.has("tea paid", 1, 1)
			})
		}
	},

	"a duplicate that waits replays what a call leads to": func(s *dbSuite) {
		s.eachWay(func(c *checkout, try tryer) {
			finish := c.pause(try, inCharge)
			duplicate := aside(func() error { c.tries(s.Context(), try, "ok"); return nil })
			time.Sleep(20 * time.Millisecond) // so that it has most likely begun to wait
			if got := finish(nil); got == "failed" {
				s.Error("the first has failed")
			}
			testdb.Must(s, <-duplicate)
			c.has("tea paid", 1, 1)
		}, pgidem.WithWait(time.Minute))
	},

	"an attempt that loses its row says so, whatever the handler does": func(s *dbSuite) {
		for _, point := range []string{afterReserve, afterCharge} {
			s.eachWay(func(c *checkout, try tryer) {
				finish := c.pause(try, point)
				c.tries(s.Context(), try, "ok")
				testdb.Equal(s, "the first", finish(nil), "in flight")
				c.has("tea paid", 1, 1)
			})
		}
		for _, answer := range []error{nil, errRefused, errWork} {
			testdb.Exec(s, s.pool, "TRUNCATE orders, pgidem.keys")
			c := s.newCheckout()
			finish := c.pause(c.tryServed(idemhttp.Config{}, func(ctx context.Context) error {
				testdb.Is(s, c.work(ctx), pgidem.ErrInFlight)
				return answer
			}), afterReserve)
			c.tries(at(s.Context(), afterCharge, fail), c.tryServed(idemhttp.Config{}, c.work), "failed")
			testdb.Equal(s, "the first", finish(nil), "in flight")
			c.has("tea", 1, 1)
		}
	},

	"an attempt that has only its answer left can still lose": func(s *dbSuite) {
		c := s.newCheckout()
		try := c.tryRun(func(ctx context.Context) error {
			_, err := c.reserve(ctx)
			return errors.Join(err, reach(ctx, afterReserve))
		})
		finish := c.pause(try, afterReserve)
		c.tries(s.Context(), try, "ok")
		testdb.Equal(s, "the first", finish(nil), "in flight")
		c.has("tea", 0, 0)
	},

	"a failure is not stored while a duplicate makes the call": func(s *dbSuite) {
		c := s.newCheckout()
		try := c.tryServed(idemhttp.Config{}, c.releasing)
		var finishSecond func(error) string
		ctx := context.WithValue(s.Context(), mishapKey{}, map[string]func(context.Context) error{
			beforeCharge: fail,
			afterCharge: func(context.Context) error {
				finishSecond = c.pause(try, inCharge)
				return nil
			},
		})
		c.tries(ctx, try, "in flight")
		testdb.Equal(s, "the duplicate", finishSecond(nil), "ok")
		c.has("tea paid", 1, 1)
	},

	"a call that outlasts its deadline loses the key": func(s *dbSuite) {
		s.eachWay(func(c *checkout, try tryer) {
			finish := c.pause(try, inCharge)
			c.tries(s.Context(), try, "in flight")
			testdb.Exec(s, s.pool, "UPDATE pgidem.keys SET created_at = created_at - interval '30 s'")
			c.tries(s.Context(), try, "in flight")
			testdb.Exec(s, s.pool, "UPDATE pgidem.keys SET created_at = created_at - interval '30 s'")
			c.tries(s.Context(), try, "ok")
			testdb.Equal(s, "the first", finish(nil), "in flight")
			c.has("tea paid", 2, 1)
		})
	},

	"an attempt whose row is purged commits no more": func(s *dbSuite) {
		s.eachWay(func(c *checkout, try tryer) {
			finish := c.pause(try, afterCharge)
			testdb.Exec(s, s.pool, "DELETE FROM pgidem.keys")
			testdb.Equal(s, "the attempt", finish(nil), "in flight")
			c.has("tea", 1, 1)
			testdb.Rows(s, s.pool, 1, 0)
		})
	},

	"many duplicates make one order and one charge": func(s *dbSuite) {
		for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.Serializable} {
			s.eachWay(func(c *checkout, try tryer) {
				Together(12, func(int) {
					testdb.Eventually(s, "it has succeeded", func() bool { return try(s.Context(), "k") == "ok" })
				})
				c.has("tea paid", 1, 1)
			}, pgidem.WithIsolation(level))
		}
	},

	"another request, Lookup and Do leave an unfinished row alone": func(s *dbSuite) {
		c := s.newCheckout()
		handler := s.behind(idemhttp.Config{}, c.work)
		post(at(s.Context(), afterReserve, fail), handler, "k", "tea")
		testdb.Equal(s, "another request", verdict(post(s.Context(), handler, "k", "mate").Result()), "mismatch")

		c.tries(at(s.Context(), afterReserve, fail), c.tryRun(c.work), "failed")
		_, found, err := s.Lookup(s.Context(), named("k"))
		testdb.Equal(s, "Lookup finds it", found || err != nil, false)
		testdb.Is(s, s.Do(s.Context(), named("k"), s.insert), pgidem.ErrInFlight)

		tx, err := s.Bare(s.Context())
		testdb.Must(s, err)
		defer tx.Rollback(s.Context())
		results, err := tx.(batcher).DoBatch(s.Context(), []pgidem.Item{{Key: named("k")}, {Key: named("k"), Fingerprint: []byte("other")}}, CreateEach)
		testdb.Must(s, err)
		testdb.Equal(s, "a batch", describe(results), []string{"in flight", "mismatch"})
		c.has("tea, tea", 0, 0)
	},
}
