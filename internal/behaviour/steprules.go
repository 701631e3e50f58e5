package behaviour

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func step(ctx context.Context, name string, fn func(context.Context) error) error {
	_, err := pgidem.Step(ctx, name, func(ctx context.Context) (bool, error) { return true, fn(ctx) })
	return err
}

func call(ctx context.Context, name string, fn func(context.Context) error) error {
	_, err := pgidem.Call(ctx, name, func(ctx context.Context, _ string) (bool, error) { return true, fn(ctx) })
	return err
}

func nothing(context.Context) error { return nil }

type stepOrCall = func(context.Context, string, func(context.Context) error) error

// requestTx returns the transaction of the request, on either driver.
func requestTx(ctx context.Context) Tx {
	if tx := idemhttp.Tx(ctx); tx != nil {
		return pgxTx{tx}
	}
	return sqlTx{idemsql.Tx(ctx)}
}

var stepRuleCases = map[string]func(*dbSuite){
	"a write outside a step fails the attempt at once, and says why": func(s *dbSuite) {
		testdb.Exec(s, s.pool, "CREATE FUNCTION place() RETURNS bigint LANGUAGE sql AS $$"+insertOrder+"$$")
		for _, write := range []func(context.Context) error{
			s.insert,
			func(ctx context.Context) error { return s.transact(ctx, "") },
			func(ctx context.Context) error { _, err := s.Int(ctx, "SELECT place()"); return err },
			func(ctx context.Context) error {
				_, err := s.Int(ctx, "SELECT 1 FROM pg_notify('orders', '')")
				return err
			},
		} {
			for _, next := range []stepOrCall{step, call} {
				for _, first := range []func(context.Context) error{nothing, func(ctx context.Context) error { return step(ctx, "first", nothing) }} {
					testdb.Says(s, s.attempt(func(ctx context.Context) error {
						testdb.Must(s, errors.Join(first(ctx), write(ctx)))
						testdb.Says(s, next(ctx, "next", fail), `step "next": the attempt has written or sent a NOTIFY outside any step`)
						return nil
					}), "move it into a Step")
				}
			}
		}
		testdb.Rows(s, s.pool, 0, 8)
	},

	"a read, a lock and a write that was undone may come first, and end with the step": func(s *dbSuite) {
		testdb.Must(s, s.insert(s.Context()))
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			_, err := s.Int(ctx, "SELECT id FROM orders, pg_advisory_xact_lock(7), set_config('app.user', 'ann', true) FOR UPDATE OF orders")
			testdb.Must(s, errors.Join(err, s.nest(ctx).Rollback(ctx)))
			testdb.Is(s, step(ctx, "fails", func(ctx context.Context) error { return errors.Join(s.insert(ctx), errWork) }), errWork)
			testdb.Must(s, step(ctx, "works", s.insert))
			testdb.Equal(s, "locks", testdb.Locks(s, s.pool), 0)
			testdb.Exec(s, s.pool, "SELECT FROM orders FOR UPDATE NOWAIT")
			testdb.Rows(s, s.pool, 2, 1)
			return errors.Join(s.nest(ctx).Rollback(ctx), s.transact(ctx, ""))
		}), nil)
		testdb.Rows(s, s.pool, 3, 1)
	},

	"misuse is a clear error": func(s *dbSuite) {
		for _, outer := range []stepOrCall{step, call} {
			for _, inner := range []stepOrCall{step, call} {
				testdb.Says(s, s.attempt(func(ctx context.Context) error {
					testdb.Must(s, outer(ctx, "a", nothing))
					_ = inner(ctx, "a", s.insert)
					return nil
				}), "has used that name already")
				testdb.Says(s, s.attempt(func(ctx context.Context) error {
					return outer(ctx, "a", func(ctx context.Context) error { return inner(ctx, "b", s.insert) })
				}), "inside another Step or Call")
				testdb.Says(s, s.attempt(func(ctx context.Context) error {
					return outer(ctx, "a", func(context.Context) error {
						testdb.Says(s, <-aside(func() error { return inner(ctx, "b", s.insert) }), "is running")
						return nil
					})
				}), "another Step or Call of this attempt is running")
			}
			testdb.Says(s, s.Do(s.Context(), key, func(ctx context.Context) error { return outer(ctx, "a", s.insert) }), "inside Do")
			testdb.Says(s, s.attempt(func(ctx context.Context) error {
				tx := s.nest(ctx)
				defer tx.Rollback(ctx)
				return outer(ctx, "a", s.insert)
			}), "end that first")
			testdb.Says(s, s.attempt(func(ctx context.Context) error { return outer(ctx, "", s.insert) }), "1 to 255 bytes")

			var late context.Context
			testdb.Must(s, s.attempt(func(ctx context.Context) error { late = ctx; return nil })) //nolint:fatcontext // on purpose
			testdb.Is(s, outer(late, "a", s.insert), pgx.ErrTxClosed)
		}
		testdb.Says(s, step(s.Context(), "a", s.insert), "the context has no attempt")
		testdb.Equal(s, "orders", testdb.Value[int](s, s.pool, "SELECT count(*) FROM orders"), 0)
	},

	"a request with no key breaks the rules that one with a key would": func(s *dbSuite) {
		type amount struct{ minor int64 }
		for name, work := range map[string]func(context.Context) error{
			"a name twice":  func(ctx context.Context) error { return errors.Join(call(ctx, "a", nothing), call(ctx, "a", nothing)) },
			"a write first": func(ctx context.Context) error { return errors.Join(s.insert(ctx), call(ctx, "a", nothing)) },
			"a NOTIFY first": func(ctx context.Context) error {
				_, err := s.Int(ctx, "SELECT 1 FROM pg_notify('orders', '')")
				return errors.Join(err, call(ctx, "a", nothing))
			},
			"a lossy value": func(ctx context.Context) error {
				_, err := pgidem.Call(ctx, "a", func(context.Context, string) (amount, error) { return amount{1}, nil })
				return err
			},
		} {
			for _, key := range []string{name, ""} {
				testdb.Equal(s, name, s.newCheckout().tryServed(idemhttp.Config{}, work)(s.Context(), key), "failed")
			}
		}
	},

	"a call has all its time after waiting for a transaction": func(s *dbSuite) {
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			tx, ended := s.nest(ctx), make(chan time.Time, 1)
			called := aside(func() error {
				return call(ctx, "a", func(ctx context.Context) error {
					deadline, _ := ctx.Deadline()
					testdb.Equal(s, "its minute began before the transaction ended", deadline.Add(-time.Minute).Before(<-ended), false)
					return nil
				})
			})
			time.Sleep(20 * time.Millisecond) // so that it has most likely begun to wait
			ended <- time.Now()
			return errors.Join(tx.Rollback(ctx), <-called)
		}), nil)
	},

	"a call that has lost its attempt is refused, since its key would be random": func(s *dbSuite) {
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			for _, lost := range []context.Context{pgidem.Detach(ctx), s.Context()} {
				testdb.Says(s, call(lost, "charge", s.insert), "the context has no attempt")
			}
			return nil
		}), nil)
		testdb.Rows(s, s.pool, 0, 1)
	},

	"a retry does not run a step that an earlier attempt has gone past": func(s *dbSuite) {
		for _, first := range []stepOrCall{step, call} {
			testdb.Exec(s, s.pool, "TRUNCATE orders, pgidem.keys")
			testdb.Is(s, s.Service.Run(s.Context(), key, func(ctx context.Context) error {
				return errors.Join(first(ctx, "reserve", fail), step(ctx, "backorder", s.insert))
			}), errWork)
			testdb.Is(s, s.Service.Run(s.Context(), key, func(ctx context.Context) error {
				testdb.Says(s, first(ctx, "reserve", s.insert), `went on to step "backorder"`)
				return errors.Join(step(ctx, "backorder", s.insert), step(ctx, "last", nothing))
			}), nil)
			testdb.Rows(s, s.pool, 1, 1)
		}
	},

	"inside a step the outer context means the step": func(s *dbSuite) {
		ran := 0
		s.answers(s.behind(idemhttp.Config{}, func(outer context.Context) error {
			testdb.Must(s, step(outer, "a", func(context.Context) error {
				_, err := Create(outer, requestTx(outer))
				return errors.Join(err, s.insert(outer), pgidem.AfterCommit(outer, func(context.Context) { ran++ }))
			}))
			testdb.Equal(s, "functions that have run", ran, 1)
			return errors.Join(s.insert(outer), errRefused)
		}), "k", "", 401)
		testdb.Rows(s, s.pool, 3, 1)
	},

	"inside a call DB is the pool, and there is no transaction": func(s *dbSuite) {
		s.answers(s.behind(idemhttp.Config{}, func(outer context.Context) error {
			testdb.Must(s, call(outer, "a", func(ctx context.Context) error {
				_, err := Create(ctx, requestTx(ctx))
				testdb.Says(s, err, "no transaction inside a Call")
				testdb.Says(s, s.insert(outer), "no transaction during a Call")
				_, hasKey := idemhttp.Key(ctx)
				testdb.Equal(s, "it knows the key", hasKey, true)
				return s.insert(ctx)
			}))
			return errWork
		}), "k", "", 500)
		testdb.Rows(s, s.pool, 1, 1)
	},

	"a transaction that is taken before a step works in it and after it": func(s *dbSuite) {
		testdb.Is(s, s.Own(s.Context(), func(ctx context.Context, tx Tx) error {
			create := func(ctx context.Context) error { _, err := Create(ctx, tx); return err }
			testdb.Is(s, step(ctx, "undone", func(ctx context.Context) error { return errors.Join(create(ctx), errWork) }), errWork)
			testdb.Must(s, errors.Join(step(ctx, "a", create), step(ctx, "b", create), create(ctx)))
			testdb.Rows(s, s.pool, 2, 1)
			return nil
		}), nil)
		testdb.Rows(s, s.pool, 3, 1)
	},

	"a Tx that is taken inside a step does not make a refusal roll back": func(s *dbSuite) {
		for orders, inside := range map[int]bool{1: false, 2: true} {
			testdb.Exec(s, s.pool, "TRUNCATE orders, pgidem.keys")
			s.answers(s.behind(idemhttp.Config{}, func(ctx context.Context) error {
				if !inside {
					requestTx(ctx)
				}
				testdb.Must(s, step(ctx, "a", func(ctx context.Context) error { _, err := Create(ctx, requestTx(ctx)); return err }))
				return errors.Join(s.insert(ctx), errRefused)
			}), "k", "", 401)
			testdb.Rows(s, s.pool, orders, 1)
		}
	},

	"a loop over rows may have steps, and other goroutines wait for them": func(s *dbSuite) {
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			return s.Each(ctx, threeRows, func(row pgx.Row) error {
				var (
					n     int
					reads <-chan error
				)
				err := errors.Join(row.Scan(&n), step(ctx, fmt.Sprint("step ", n), s.insert), call(ctx, fmt.Sprint("call ", n), func(context.Context) error {
					reads = aside(func() error { _, err := s.Int(ctx, "SELECT 1"); return err })
					return nil
				}))
				return errors.Join(err, <-reads)
			})
		}), nil)
		testdb.Rows(s, s.pool, 3, 1)
	},

	"functions inside a step go by its commit, and others by the attempt's": func(s *dbSuite) {
		var ran []string
		give := func(ctx context.Context, name string) error {
			return errors.Join(
				pgidem.AfterCommit(ctx, func(context.Context) { ran = append(ran, fmt.Sprint(name, " with ", s.InUse(), " in use")) }),
				pgidem.AfterAttempt(ctx, func(_ context.Context, outcome error) { ran = append(ran, fmt.Sprint(name, " ", outcome == nil)) }))
		}
		for _, end := range []error{errWork, nil} {
			testdb.Is(s, s.Service.Run(s.Context(), key, func(ctx context.Context) error {
				testdb.Must(s, give(ctx, "before"))
				testdb.Must(s, step(ctx, "a", func(ctx context.Context) error { return give(ctx, "kept") }))
				testdb.Must(s, give(ctx, "after"))
				testdb.Is(s, step(ctx, "b", func(ctx context.Context) error { return errors.Join(give(ctx, "undone"), errWork) }), errWork)
				ran = append(ran, "end")
				return end
			}), end)
		}
		testdb.Equal(s, "order", ran, []string{
			"kept with 0 in use", "kept true", "undone false", "end", "before false", "after false",
			"undone false", "end", "before with 0 in use", "before true", "after with 0 in use", "after true",
		})
	},

	"functions run in order, with a key or without": func(s *dbSuite) {
		for _, key := range []string{"k", ""} {
			var ran []string
			s.answers(s.behind(idemhttp.Config{}, func(ctx context.Context) error {
				return errors.Join(
					pgidem.AfterAttempt(ctx, func(context.Context, error) { ran = append(ran, "first") }),
					step(ctx, "a", nothing),
					pgidem.AfterCommit(ctx, func(context.Context) { ran = append(ran, "second") }))
			}), key, "", http.StatusCreated)
			testdb.Equal(s, "order", ran, []string{"first", "second"})
		}
	},

	"a step whose commit is refused fails the attempt": func(s *dbSuite) {
		testdb.Exec(s, s.pool, "ALTER TABLE orders ADD UNIQUE (item) DEFERRABLE INITIALLY DEFERRED")
		testdb.Equal(s, "SQLSTATE", SQLState(s.attempt(func(ctx context.Context) error {
			_ = step(ctx, "a", func(ctx context.Context) error { return errors.Join(s.insert(ctx), s.insert(ctx)) })
			_ = s.insert(ctx)
			return nil
		})), "23505")
		testdb.Rows(s, s.pool, 0, 0)
	},
}
