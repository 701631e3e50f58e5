package behaviour

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// These cases are of pgidem.AfterCommit and AfterAttempt.

// A hookLog has the names of the hooks that have run.
type hookLog struct {
	*dbSuite
	mu  sync.Mutex
	ran []string
}

func (h *hookLog) hook(ctx context.Context, name string) error {
	return pgidem.AfterCommit(ctx, func(context.Context) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.ran = append(h.ran, name)
	})
}

// has checks which hooks have run since it was last called.
func (h *hookLog) has(names ...string) {
	h.Helper()
	h.mu.Lock()
	defer h.mu.Unlock()
	testdb.Equal(h, "hooks that have run", h.ran, names)
	h.ran = nil
}

// ways are the attempts whose commit the library sees.
func (s *dbSuite) ways() map[string]func(context.Context, func(context.Context) error) error {
	return map[string]func(context.Context, func(context.Context) error) error{
		"Run": func(ctx context.Context, fn func(context.Context) error) error {
			return s.Service.Run(ctx, named(testdb.Name()), fn)
		},
		"Do": func(ctx context.Context, fn func(context.Context) error) error {
			return s.Do(ctx, named(testdb.Name()), fn)
		},
		"Own": func(ctx context.Context, fn func(context.Context) error) error {
			return s.Own(ctx, func(ctx context.Context, _ Tx) error { return fn(ctx) })
		},
	}
}

// eachUndoer calls try with the undoers that tx has.
func eachUndoer(tx Tx, try func(name string, undo func(context.Context, Tx, func() error) error)) {
	for name, undo := range undoers {
		if _, onPgx := tx.(pgxTx); onPgx || name != "pgx's Begin" {
			try(name, undo)
		}
	}
}

// eachRow calls visit while each of three rows is open on tx.
func eachRow(ctx context.Context, tx Tx, visit func() error) (err error) {
	var rows interface {
		Next() bool
		Err() error
	}
	if onPgx, ok := tx.(pgxTx); ok {
		rows, err = onPgx.Query(ctx, threeRows)
	} else {
		rows, err = tx.(sqlTx).tx.QueryContext(ctx, threeRows)
	}
	if err != nil {
		return err
	}
	for rows.Next() {
		err = errors.Join(err, visit())
	}
	return errors.Join(err, rows.Err())
}

// TestHookLog reads the default log, so t must not be parallel.
func TestHookLog(t *testing.T, connect Connect) {
	log, connString := testdb.CaptureLog(t), testdb.URL(t)
	h := &hookLog{dbSuite: &dbSuite{T: t, Service: connect(t, connString)}}
	for _, way := range []string{"Run", "Do"} {
		testdb.Is(t, h.ways()[way](t.Context(), func(ctx context.Context) error {
			return errors.Join(h.insert(ctx), h.hook(ctx, "before"),
				pgidem.AfterCommit(ctx, func(context.Context) { panic("out of tea") }), h.hook(ctx, "after"))
		}), nil)
		h.has("before", "after")
	}
	testdb.Equal(t, "panics in the log", log.Count("out of tea"), 2)
	testdb.Rows(t, testdb.Connect(t, connString), 2, 2)
}

var hookCases = map[string]func(*dbSuite){
	"hooks run in order, after the commit and on the pool": func(s *dbSuite) {
		h, orders := &hookLog{dbSuite: s}, 0
		for name, way := range s.ways() {
			request, hangUp := context.WithCancel(s.Context())
			testdb.Is(s, way(request, func(ctx context.Context) error {
				defer h.has()
				return errors.Join(h.hook(ctx, "first"), s.nest(ctx).Commit(ctx), pgidem.AfterCommit(ctx, func(after context.Context) {
					hangUp()
					testdb.Equal(s, name+": connections in use", s.InUse(), 0)
					testdb.Equal(s, name+": orders", testdb.Value[int](s, s.pool, "SELECT count(*) FROM orders"), orders+1)
					testdb.Is(s, errors.Join(s.insert(after), s.insert(context.WithoutCancel(ctx)), h.hook(after, "inner")), nil)
				}), h.hook(ctx, "last"))
			}), nil)
			h.has("first", "inner", "last")
			orders += 3

			testdb.Is(s, way(s.Context(), func(ctx context.Context) error { return errors.Join(h.hook(ctx, "failed"), errWork) }), errWork)
			h.has()
		}
		testdb.Rows(s, s.pool, orders, 3)

		for _, want := range [][]string{{"once"}, nil} {
			testdb.Is(s, s.Service.Run(s.Context(), key, func(ctx context.Context) error {
				defer h.has("detached")
				return errors.Join(h.hook(ctx, "once"), h.hook(pgidem.Detach(ctx), "detached"))
			}), nil)
			h.has(want...)
		}
		testdb.Says(s, pgidem.AfterCommit(s.Context(), nil), "fn is nil")
	},

	"a hook is dropped with a savepoint that was open": func(s *dbSuite) {
		h := &hookLog{dbSuite: s}
		within := func(ctx context.Context, tx Tx) {
			eachUndoer(tx, func(name string, undo func(context.Context, Tx, func() error) error) {
				testdb.Is(s, undo(ctx, tx, func() error { return errors.Join(h.hook(ctx, name), h.hook(ctx, name)) }), nil)
			})
			testdb.Is(s, errors.Join(sent(tx.Int(ctx, "SAVEPOINT mine")), h.hook(ctx, "released"), sent(tx.Int(ctx, "RELEASE mine"))), nil)
			testdb.Is(s, undoers["a savepoint sent as text"](ctx, tx, func() error { return h.hook(ctx, "undone last") }), nil)
		}
		for _, way := range s.ways() {
			testdb.Is(s, way(s.Context(), func(ctx context.Context) error {
				undone := s.nest(ctx)
				testdb.Is(s, errors.Join(h.hook(ctx, "rolled back"), undone.Rollback(ctx), h.hook(ctx, "between")), nil)
				kept := s.nest(ctx)
				testdb.Is(s, h.hook(ctx, "committed"), nil)
				within(ctx, kept)
				return kept.Commit(ctx)
			}), nil)
			h.has("between", "committed", "released")
		}
		testdb.Is(s, s.Own(s.Context(), func(ctx context.Context, own Tx) error { within(ctx, own); return nil }), nil)
		h.has("released")

		tx := s.nest(s.Context())
		testdb.Is(s, errOf(tx.Do(s.Context(), named("own"), nil, func(ctx context.Context, own Tx) (Order, error) {
			within(ctx, own)
			return Order{}, nil
		})), nil)
		testdb.Is(s, tx.Commit(s.Context()), nil)
		h.has("released")
	},

	"the hooks of Do wait for the caller's commit": func(s *dbSuite) {
		h, ctx := &hookLog{dbSuite: s}, s.Context()
		do := func(ctx context.Context, tx Tx, name string) error {
			return errOf(tx.Do(ctx, named(testdb.Name()), nil, func(ctx context.Context, _ Tx) (Order, error) { return Order{}, h.hook(ctx, name) }))
		}
		calls := func(ctx context.Context, tx Tx) {
			testdb.Is(s, do(ctx, tx, "Do"), nil)
			eachUndoer(tx, func(name string, undo func(context.Context, Tx, func() error) error) {
				if name != "an inner Do" { // whose context this would need
					testdb.Is(s, undo(ctx, tx, func() error { return do(ctx, tx, name) }), nil)
				}
			})
			_, err := tx.(batcher).DoBatch(ctx, []pgidem.Item{{Key: named(testdb.Name())}}, func(ctx context.Context, _ Tx, _ []int) ([]Order, error) {
				return []Order{{}}, h.hook(ctx, "DoBatch")
			})
			testdb.Is(s, err, nil)
			h.has()
		}
		tx := s.nest(ctx)
		calls(ctx, tx)
		testdb.Is(s, tx.Commit(ctx), nil)
		h.has("Do", "DoBatch")
		_ = tx.Commit(ctx)
		h.has()

		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			tx := s.nest(ctx)
			defer h.has()
			calls(ctx, tx)
			return tx.Commit(ctx)
		}), nil)
		h.has("Do", "DoBatch")

		tx = s.nest(ctx)
		testdb.Is(s, errors.Join(do(ctx, tx, "rolled back"), tx.Rollback(ctx)), nil)
		tx = s.nest(ctx)
		testdb.Is(s, errors.Join(sent(tx.Int(ctx, "SAVEPOINT mine")), do(ctx, tx, "aborted")), nil)
		_, _ = tx.Int(ctx, "SELECT 1/0")
		testdb.Equal(s, "the commit fails", tx.Commit(ctx) != nil, true)

		bare, err := s.Bare(ctx)
		testdb.Must(s, err)
		testdb.Says(s, do(ctx, bare, "unseen"), "cannot see the commit")
		testdb.Is(s, bare.Commit(ctx), nil)
		h.has()
	},

	"no hook runs if the commit is refused, or its answer lost": func(s *dbSuite) {
		testdb.Exec(s, s.pool, "ALTER TABLE orders ADD UNIQUE (item) DEFERRABLE INITIALLY DEFERRED")
		proxy, err := pgproxy.Start(s.pool.Config().ConnString())
		testdb.Must(s, err)
		s.Cleanup(proxy.Close)
		s.Service = s.connect(s.T, proxy.URL)
		h := &hookLog{dbSuite: s}
		for name, way := range s.ways() {
			proxy.Filter(nil)
			err := way(s.Context(), func(ctx context.Context) error { return errors.Join(s.insert(ctx), s.insert(ctx), h.hook(ctx, name)) })
			testdb.Equal(s, name+": SQLSTATE", SQLState(err), "23505")
			proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
				return map[bool]pgproxy.Action{true: pgproxy.CutBefore}[m.ConfirmsCommit()]
			})
			testdb.Equal(s, name+" fails", way(s.Context(), func(ctx context.Context) error { return h.hook(ctx, name) }) != nil, true)
		}
		h.has()
		testdb.Rows(s, s.pool, 0, 3)
	},

	"a hook does not share the fate of another goroutine's transaction": func(s *dbSuite) {
		h := &hookLog{dbSuite: s}
		testdb.Is(s, s.attempt(func(ctx context.Context) error {
			tx := s.nest(ctx)
			given := aside(func() error { return h.hook(ctx, "aside") })
			return errors.Join(sent(tx.Int(ctx, "SELECT 1 FROM pg_sleep(0.02)")), tx.Rollback(ctx), <-given)
		}), nil)
		h.has("aside")
	},

	"a hook is given inside a loop over rows, or late": func(s *dbSuite) {
		h := &hookLog{dbSuite: s}
		for _, way := range s.ways() {
			var late context.Context
			for _, outcome := range []error{nil, errWork} {
				testdb.Is(s, way(s.Context(), func(ctx context.Context) error {
					late = context.WithoutCancel(ctx)
					return errors.Join(outcome, s.Each(ctx, threeRows, func(row pgx.Row) error { return errors.Join(h.hook(ctx, "row"), row.Scan(new(int))) }))
				}), outcome)
				if err := h.hook(late, "late"); outcome == nil {
					testdb.Is(s, err, nil)
					h.has(append(slices.Repeat([]string{"row"}, 3), "late")...)
				} else {
					testdb.Says(s, err, "was not kept")
					h.has()
				}
			}
		}
	},

	"a hook is given inside a loop over the rows of a caller's transaction that has savepoints": func(s *dbSuite) {
		h, ctx := &hookLog{dbSuite: s}, s.Context()
		tx := s.nest(ctx)
		testdb.Is(s, sent(tx.Int(ctx, "SAVEPOINT mine")), nil)
		testdb.Is(s, errOf(tx.Do(ctx, key, nil, func(ctx context.Context, _ Tx) (Order, error) {
			return Order{}, errors.Join(h.hook(ctx, "first"), eachRow(ctx, tx, func() error { return h.hook(ctx, "row") }))
		})), nil)
		testdb.Is(s, tx.Commit(ctx), nil)
		h.has("first", "row", "row", "row")
	},

	"hooks are given to an attempt and to its inner call at once": func(s *dbSuite) {
		const each = 50
		h := &hookLog{dbSuite: s}
		give := func(ctx context.Context) (err error) {
			for range each {
				err = errors.Join(err, h.hook(ctx, "given"))
			}
			return err
		}
		testdb.Is(s, s.Own(s.Context(), func(ctx context.Context, own Tx) error {
			var given <-chan error
			return errors.Join(sent(own.Int(ctx, "SAVEPOINT mine")), errOf(own.Do(ctx, key, nil, func(inner context.Context, _ Tx) (Order, error) {
				given = aside(func() error { return give(ctx) })
				return Order{}, give(inner)
			})), <-given)
		}), nil)
		h.has(slices.Repeat([]string{"given"}, 2*each)...)
	},

	"the savepoint of an inner call costs later statements and hooks nothing": func(s *dbSuite) {
		proxy, err := pgproxy.Start(s.pool.Config().ConnString())
		testdb.Must(s, err)
		s.Cleanup(proxy.Close)
		s.Service = s.connect(s.T, proxy.URL)
		h := &hookLog{dbSuite: s}
		testdb.Is(s, s.Own(s.Context(), func(ctx context.Context, own Tx) error {
			trips := func() int64 {
				before := proxy.RoundTrips()
				testdb.Is(s, errors.Join(s.insert(ctx), h.hook(ctx, "free")), nil)
				return proxy.RoundTrips() - before
			}
			trips() // prepares the statement
			usual := trips()
			err := errOf(own.Do(ctx, key, nil, func(context.Context, Tx) (Order, error) { return Order{}, nil }))
			testdb.Equal(s, "round trips", trips(), usual)
			return err
		}), nil)
	},

	"AfterAttempt runs however the attempt ends, once its connection is free": func(s *dbSuite) {
		for name, way := range s.ways() {
			for _, end := range []func() error{func() error { return nil }, func() error { return errWork }, func() error { panic("boom") }} {
				var outcomes []error
				err := errWork
				func() {
					defer func() { _ = recover() }()
					err = way(s.Context(), func(ctx context.Context) error {
						undone := s.nest(ctx)
						testdb.Is(s, pgidem.AfterAttempt(ctx, func(after context.Context, outcome error) {
							testdb.Equal(s, name+": connections in use", s.InUse(), 0)
							testdb.Is(s, sent(s.Int(after, "SELECT 1")), nil)
							outcomes = append(outcomes, outcome)
						}), nil)
						testdb.Is(s, undone.Rollback(ctx), nil)
						testdb.Equal(s, name+": early runs", len(outcomes), 0)
						return end()
					})
				}()
				if len(outcomes) != 1 || (outcomes[0] == nil) != (err == nil) {
					s.Errorf("%s: error = %v, and the outcomes are %v", name, err, outcomes)
				}
			}
		}
		testdb.Says(s, pgidem.AfterAttempt(s.Context(), nil), "fn is nil")
	},

	"AfterAttempt is told why, or that the outcome is unknown": func(s *dbSuite) {
		s, proxy := s.proxied()
		var outcome error
		note := func(ctx context.Context) error {
			return pgidem.AfterAttempt(ctx, func(_ context.Context, err error) { outcome = err })
		}
		var late context.Context
		testdb.Is(s, s.attempt(func(ctx context.Context) error { late = ctx; return errors.Join(note(ctx), errWork) }), errWork)
		testdb.Is(s, outcome, errWork)
		testdb.Is(s, errors.Join(note(s.Context()), outcome), nil) // with no attempt, at once
		testdb.Is(s, note(late), nil)
		testdb.Is(s, outcome, errWork)

		bare, err := s.Bare(s.Context())
		testdb.Must(s, err)
		testdb.Says(s, errOf(bare.Do(s.Context(), key, nil, func(ctx context.Context, _ Tx) (Order, error) {
			testdb.Says(s, note(ctx), "cannot see the commit")
			return Order{}, nil
		})), "cannot see the commit")
		testdb.Says(s, outcome, "cannot see the commit")
		testdb.Is(s, bare.Commit(s.Context()), nil)

		proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
			return map[bool]pgproxy.Action{true: pgproxy.CutBefore}[m.ConfirmsCommit()]
		})
		for _, way := range s.ways() {
			outcome = nil
			_ = way(s.Context(), note)
			testdb.Is(s, outcome, pgidem.ErrOutcomeUnknown)
		}
	},

	"with no key, AfterAttempt waits for the handler": func(s *dbSuite) {
		for _, cfg := range []idemhttp.Config{{}, {KeylessTx: true}} {
			var order []string
			testdb.Equal(s, "status", post(s.Context(), s.behind(cfg, func(ctx context.Context) error {
				defer func() { order = append(order, "handler") }()
				return pgidem.AfterAttempt(ctx, func(_ context.Context, outcome error) { order = append(order, fmt.Sprint(outcome)) })
			}), "", "").Code, http.StatusCreated)
			testdb.Equal(s, "order", order, []string{"handler", "<nil>"})
		}
	},

	"a hook that ends its goroutine skips no other": func(s *dbSuite) {
		h := &hookLog{dbSuite: s}
		testdb.Is(s, <-aside(func() error {
			return s.attempt(func(ctx context.Context) error {
				return errors.Join(s.insert(ctx), pgidem.AfterCommit(ctx, func(context.Context) { runtime.Goexit() }), h.hook(ctx, "after"))
			})
		}), nil)
		h.has("after")
		testdb.Rows(s, s.pool, 1, 1)
	},
}
