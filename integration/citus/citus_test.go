package citus

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib"
	_ "github.com/lib/pq"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

func TestBehaviourOnCitus(t *testing.T) {
	for name, entry := range map[string]behaviour.Entry{"Do": behaviour.Do(), "Run": behaviour.Run()} {
		entry.Database = func(t testing.TB) string { return newCluster(t, true).coordinator }
		entry.Skip = []string{
			// Workers run at READ COMMITTED, so there such a call replays.
			"a snapshot older than the winner's commit", "a batch with a snapshot older than the winner's commit",
			// Citus refuses a change of role between two writes to a shard.
			"fn sets a role",
			// The statements that Citus writes for its workers take types from search_path.
			"whatever the settings of the database",
		}
		t.Run(name, func(t *testing.T) { behaviour.Test(t, entry) })
	}
}

func tenantKey(i int) pgidem.Key {
	return pgidem.Key{Scope: "tenant-" + strconv.Itoa(i%7), Value: strconv.Itoa(i)}
}

func TestRacesThroughTwoNodes(t *testing.T) {
	c := newCluster(t, false)
	pools := []*pgxpool.Pool{testdb.Connect(t, c.coordinator), testdb.Connect(t, c.workers[0])}
	t.Log(testdb.Value[string](t, pools[0], "SELECT split_part(citus_version(), ' on ', 1) || ', PostgreSQL ' || current_setting('server_version')"))
	behaviour.Together(6, func(client int) {
		for i := range 100 {
			key := tenantKey(i)
			result, err := pgidem.Run(t.Context(), pools[client%2], key, nil, credit(key.Scope, key.Value), pgidem.WithWait(time.Minute))
			testdb.Is(t, err, nil)
			testdb.Equal(t, "result", result.Value, key.Value)
		}
	})
	testdb.Equal(t, "rows", counts(t, pools[0]), "100 100 100")

	behaviour.Together(4, func(client int) {
		for round := range 8 {
			var items []pgidem.Item
			for i := range 40 {
				items = append(items, pgidem.Item{Key: tenantKey(80 + 30*round + i)})
			}
			if client >= 2 {
				slices.Reverse(items)
			}
			testdb.Is(t, pgx.BeginFunc(t.Context(), pools[client%2], func(tx pgx.Tx) error {
				_, err := pgidem.DoBatch(t.Context(), tx, items, func(ctx context.Context, tx pgx.Tx, fresh []int) ([]string, error) {
					for _, i := range fresh {
						if _, err := credit(items[i].Key.Scope, items[i].Key.Value)(ctx, tx); err != nil {
							return nil, err
						}
					}
					return make([]string, len(fresh)), nil
				})
				return err
			}), nil)
		}
	})
	testdb.Equal(t, "rows", counts(t, pools[0]), "330 330 330")
}

// cutOnce cuts the first connection to a worker that carries a matching message.
func (c *cluster) cutOnce(action pgproxy.Action, matches func(pgproxy.Message) bool) (happened func() bool) {
	var cut atomic.Bool
	for _, proxy := range c.proxies {
		proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
			if matches(m) && !cut.Swap(true) {
				return action
			}
			return pgproxy.Pass
		})
	}
	return cut.Load
}

func asks(command string) func(pgproxy.Message) bool {
	return func(m pgproxy.Message) bool {
		return m.FromClient && m.Bytes[0] == 'Q' && bytes.HasPrefix(m.Bytes[5:], []byte(command))
	}
}

// servedOn credits an account behind the middleware.
func servedOn(t *testing.T, db *sql.DB) func(pgidem.Key) (replayed bool, err error) {
	return func(key pgidem.Key) (_ bool, failure error) {
		idempotent, err := idemhttp.MiddlewareSQL(db, idemhttp.Config{
			Scope:        func(*http.Request) (string, error) { return key.Scope, nil },
			WriteProblem: func(_ http.ResponseWriter, _ *http.Request, p idemhttp.Problem) { failure = p.Err },
		})
		testdb.Must(t, err)
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil)
		r.Header.Set("Idempotency-Key", strconv.Quote(key.Value))
		idempotent(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, failure = idemsql.Tx(r.Context()).ExecContext(r.Context(), "INSERT INTO accounts VALUES ($1, $2)", key.Scope, key.Value)
			w.WriteHeader(http.StatusCreated)
		})).ServeHTTP(w, r)
		return w.Header().Get("Idempotent-Replayed") != "", failure
	}
}

func TestWorkerLostAroundTheCommit(t *testing.T) {
	c := newCluster(t, false)
	pool, db := testdb.Connect(t, c.coordinator), behaviour.OpenSQL(t, "pgx", c.coordinator)
	for driver, run := range map[string]func(key pgidem.Key) (replayed bool, err error){
		"pgx": func(key pgidem.Key) (bool, error) {
			result, err := pgidem.Run(t.Context(), pool, key, nil, credit(key.Scope, key.Value))
			return result.Replayed, err
		},
		"database/sql": func(key pgidem.Key) (bool, error) {
			result, err := idemsql.Run(t.Context(), db, key, nil, func(ctx context.Context, tx *sql.Tx) (string, error) {
				_, err := tx.ExecContext(ctx, "INSERT INTO accounts VALUES ($1, $2)", key.Scope, key.Value)
				return key.Value, err
			})
			return result.Replayed, err
		},
		"MiddlewareSQL": servedOn(t, db), "MiddlewareSQL on lib/pq": servedOn(t, behaviour.OpenSQL(t, "postgres", c.coordinator)),
	} {
		for point, fault := range map[string]struct {
			matches            func(pgproxy.Message) bool
			unknown, committed bool
		}{
			"in the work":       {matches: func(m pgproxy.Message) bool { return bytes.Contains(m.Bytes, []byte("INSERT INTO public.accounts")) }},
			"before its COMMIT": {matches: asks("COMMIT\x00"), unknown: true},
			"after its COMMIT":  {matches: pgproxy.Message.ConfirmsCommit, unknown: true, committed: true},
		} {
			key, happened := pgidem.Key{Scope: "acme", Value: driver + point}, c.cutOnce(pgproxy.CutBefore, fault.matches)
			_, err := run(key)
			if !happened() || err == nil || errors.Is(err, pgidem.ErrOutcomeUnknown) != fault.unknown {
				t.Errorf("%s, %s: cut %v, error %v", driver, point, happened(), err)
			}
			replayed, err := run(key)
			testdb.Is(t, err, nil)
			testdb.Equal(t, driver+", "+point+": replayed", replayed, fault.committed)
		}
	}
	testdb.Equal(t, "rows", counts(t, pool), "12 12 12")

	// The documented limit: a plain table on the coordinator commits apart from the worker.
	order := func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
		err = tx.QueryRow(ctx, "INSERT INTO orders (item) VALUES ('tea') RETURNING id").Scan(&id)
		return id, err
	}
	c.cutOnce(pgproxy.CutBefore, pgproxy.Message.ConfirmsCommit)
	_, err := pgidem.Run(t.Context(), pool, pgidem.Key{Value: "unknown to Citus"}, nil, order)
	testdb.Is(t, err, pgidem.ErrOutcomeUnknown)
	testdb.Rows(t, pool, 0, 13)

	// Work on a second node makes the commit two-phase, and Citus finishes that by itself.
	testdb.Exec(t, pool, "SELECT citus_add_local_table_to_metadata('orders')")
	key, happened := pgidem.Key{Value: "two phases"}, c.cutOnce(pgproxy.CutBefore, asks("COMMIT PREPARED"))
	for _, replayed := range []bool{false, true} {
		result, err := pgidem.Run(t.Context(), pool, key, nil, order)
		testdb.Is(t, err, nil)
		testdb.Equal(t, "[cut replayed]", []bool{happened(), result.Replayed}, []bool{true, replayed})
		testdb.Exec(t, pool, "SELECT recover_prepared_transactions()")
	}
	testdb.Equal(t, "orders", testdb.Value[int](t, pool, "SELECT count(*) FROM orders"), 1)
}

func TestPurgeOnCitus(t *testing.T) {
	c := newCluster(t, true)
	pool := testdb.Connect(t, c.coordinator)
	fill := func(rows int, ttl time.Duration) {
		testdb.Exec(t, pool, `INSERT INTO pgidem.keys (scope, id, operation, key, fingerprint, result, created_at, expires_at)
			SELECT 'tenant-' || i % 7, gen_random_uuid(), '', i, 'f', '\x01', now(), now() + $2 FROM generate_series(1, $1) i`, rows, ttl)
	}
	left := func() int { return testdb.Value[int](t, pool, "SELECT count(*) FROM pgidem.keys") }
	fill(5, time.Hour)

	// A request is taking over the oldest row all along.
	key := tenantKey(0)
	_, err := pgidem.Run(t.Context(), pool, key, nil, credit(key.Scope, "first"), pgidem.WithTTL(1))
	testdb.Must(t, err)
	holder, err := pool.Begin(t.Context())
	testdb.Must(t, err)
	defer holder.Rollback(t.Context())
	_, err = pgidem.Do(t.Context(), holder, key, nil, credit(key.Scope, "second"))
	testdb.Must(t, err)

	fill(250, 0)
	testdb.Equal(t, "one batch", testdb.Value[int](t, pool, "SELECT deleted FROM pgidem.purge_batch(30)"), 30)
	var total atomic.Int64
	behaviour.Together(3, func(int) {
		deleted, err := pgidem.Purge(t.Context(), pool, pgidem.WithBatchSize(20))
		testdb.Is(t, err, nil)
		total.Add(deleted)
	})
	testdb.Equal(t, "deleted", total.Load(), 220)

	fill(50, 0)
	testdb.Exec(t, pool, "CALL pgidem.purge(20)")
	testdb.Equal(t, "left", left(), 6)

	// The form of schema 1, with a batch on each shard.
	fill(50, 0)
	testdb.Equal(t, "per shard", testdb.Value[int](t, pool, `SELECT sum(result::int) FROM run_command_on_shards('pgidem.keys',
		$$SELECT deleted FROM pgidem.purge_batch(10000, target => '%s')$$)`), 50)

	fill(50, 0)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	testdb.Is(t, pgidem.PurgeEvery(ctx, testdb.Connect(t, c.workers[1]), time.Hour, pgidem.WithObserver(func(_ context.Context, e pgidem.Event) {
		testdb.Equal(t, "through a worker", fmt.Sprint(e.Deleted, e.Err), "50 <nil>")
		stop()
	})), nil)
	testdb.Must(t, holder.Commit(t.Context()))

	for _, name := range []string{"00002_pgidem.down.sql", "00002_pgidem.up.sql"} {
		text, err := fs.ReadFile(migrations.PlainFS, name)
		testdb.Must(t, err)
		testdb.Exec(t, pool, string(text))
	}
	testdb.Must(t, pgidem.CheckSchema(t.Context(), pool))
	testdb.Equal(t, "left after going down and up", left(), 6)
}
