//go:build unix

package integration

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// An attempt makes one request. unsure is true if its error admits a commit.
type attempt func(db pools, key string) (unsure bool, err error)

func throughRun(db pools, key string) (bool, error) {
	_, err := pgidem.Run(context.Background(), db.pgx, pgidem.Key{Value: key}, nil, create)
	return errors.Is(err, pgidem.ErrOutcomeUnknown), err
}

func throughRunSQL(db pools, key string) (bool, error) {
	err := callRunSQL(context.Background(), db, key)
	return errors.Is(err, pgidem.ErrOutcomeUnknown), err
}

func throughDo(db pools, key string) (unsure bool, err error) {
	err = pgx.BeginFunc(context.Background(), db.pgx, func(tx pgx.Tx) error {
		_, err := pgidem.Do(context.Background(), tx, pgidem.Key{Value: key}, nil, create)
		unsure = err == nil // the COMMIT is the caller's
		return err
	})
	return unsure, err
}

const batchSize = 3

// batchOf returns key and others that go with it.
func batchOf(key string) (items []pgidem.Item) {
	for i := range batchSize {
		items = append(items, pgidem.Item{Key: pgidem.Key{Value: key + strings.Repeat("+", i)}})
	}
	return items
}

func forEach[Tx any](create func(context.Context, Tx) (int64, error)) func(context.Context, Tx, []int) ([]int64, error) {
	return func(ctx context.Context, tx Tx, fresh []int) (ids []int64, err error) {
		ids = make([]int64, len(fresh))
		for i := 0; i < len(ids) && err == nil; i++ {
			ids[i], err = create(ctx, tx)
		}
		return ids, err
	}
}

func throughBatch(db pools, key string) (unsure bool, err error) {
	err = pgx.BeginFunc(context.Background(), db.pgx, func(tx pgx.Tx) error {
		_, err := pgidem.DoBatch(context.Background(), tx, batchOf(key), forEach(create))
		unsure = err == nil
		return err
	})
	return unsure, err
}

func throughBatchSQL(db pools, key string) (bool, error) {
	tx, err := db.sql.Begin()
	if err != nil {
		return false, err
	}
	defer tx.Rollback()
	if _, err := idemsql.DoBatch(context.Background(), tx, batchOf(key), forEach(createSQL)); err != nil {
		return false, err
	}
	return true, tx.Commit()
}

func throughMiddleware(t *testing.T, cfg idemhttp.Config) attempt {
	return throughHandler(t, cfg, behindMiddleware)
}

func throughHandler(t *testing.T, cfg idemhttp.Config, build handlerBuilder) attempt {
	return func(db pools, key string) (unsure bool, err error) {
		cfg.Scope, cfg.Logger = idemhttp.SingleTenant, slog.New(slog.DiscardHandler)
		cfg.WriteProblem = func(_ http.ResponseWriter, _ *http.Request, p idemhttp.Problem) {
			testdb.Equal(t, fmt.Sprint("the status for ", p.Err), p.Status, http.StatusServiceUnavailable)
			err = p.Err
		}
		handler, configErr := build(db, cfg)
		testdb.Must(t, configErr)
		r, w := httptest.NewRequest(http.MethodPost, "/", nil), httptest.NewRecorder()
		r.Header.Set("Idempotency-Key", key)
		handler.ServeHTTP(w, r)
		testdb.Equal(t, "a success was sent", w.Code == http.StatusCreated, err == nil)
		return errors.Is(err, pgidem.ErrOutcomeUnknown), err
	}
}

func TestCutAtEveryMessage(t *testing.T) {
	slow(t)
	t.Parallel()
	for name, try := range map[string]attempt{
		"Run": throughRun, "Do": throughDo, "DoBatch": throughBatch, "middleware": throughMiddleware(t, idemhttp.Config{}),
		"idemsql.Run": throughRunSQL, "idemsql.DoBatch": throughBatchSQL, "MiddlewareSQL": throughHandler(t, idemhttp.Config{}, behindMiddlewareSQL),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			connString := testdb.URL(t)
			proxy := newProxy(t, connString)
			c := cutter{T: t, try: try, proxy: proxy, admin: testdb.Connect(t, connString), db: connectBoth(t, proxy.URL, "cut"), rowsEach: 1}
			if isBatch(name) {
				c.rowsEach = batchSize
			}
			for _, fromClient := range []bool{true, false} {
				for _, action := range []pgproxy.Action{pgproxy.CutBefore, pgproxy.CutAfter} {
					for message := int64(1); c.cut(fromClient, message, action); message++ {
						c.cuts++
					}
				}
			}
			t.Logf("%d cuts, of which %d hid a commit", c.cuts, c.hidden)
			if c.hidden == 0 {
				t.Error("no cut fell between the commit and its reply")
			}
		})
	}
}

type cutter struct {
	*testing.T
	try                          attempt
	proxy                        *pgproxy.Proxy
	admin                        *pgxpool.Pool
	db                           pools
	rowsEach, keys, cuts, hidden int
}

// cut cuts a request at one message. It returns false if the request has fewer.
func (c *cutter) cut(fromClient bool, message int64, action pgproxy.Action) bool {
	c.keys++
	key := fmt.Sprint(c.keys)
	_, err := c.try(c.db, "warm"+key)
	testdb.Must(c, err)

	var seen atomic.Int64
	c.proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
		if m.FromClient == fromClient && seen.Add(1) == message {
			return action
		}
		return pgproxy.Pass
	})
	unsure, err := c.try(c.db, key)
	c.proxy.Filter(nil)
	if seen.Load() < message {
		testdb.Must(c, err)
		return false
	}
	c.db.reset()
	testdb.Eventually(c, "the backend has gone", func() bool {
		return testdb.Value[int](c, c.admin, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'cut'") == 0
	})

	committed := testdb.Value[bool](c, c.admin, "SELECT count(*) = 1 FROM pgidem.keys WHERE id = pgidem.key_id(operation, $1)", key)
	if committed && err != nil {
		c.hidden++
	}
	if committed != (err == nil) && (!committed || !unsure) {
		c.Errorf("message %d, from the client %v, action %d: committed is %v, but the error is %v", message, fromClient, action, committed, err)
	}
	rows := 2 * c.keys * c.rowsEach
	if committed {
		testdb.Rows(c, c.admin, rows, rows)
	} else {
		testdb.Rows(c, c.admin, rows-c.rowsEach, rows-c.rowsEach)
	}
	_, err = c.try(c.db, key)
	testdb.Must(c, err)
	testdb.Rows(c, c.admin, rows, rows)
	return true
}

func TestExhaustedPool(t *testing.T) {
	t.Parallel()
	pool := testdb.New(t, testdb.Conns(1))
	held, err := pool.Acquire(t.Context())
	testdb.Must(t, err)

	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	_, err = pgidem.Run(ctx, pool, pgidem.Key{Value: "k"}, nil, create)
	testdb.Is(t, err, context.DeadlineExceeded)
	testdb.Says(t, err, "no connection from the pool (1 of 1 in use)")
	try := throughMiddleware(t, idemhttp.Config{AcquireTimeout: 10 * time.Millisecond})
	_, err = try(pools{pgx: pool}, "k")
	testdb.Says(t, err, "no connection from the pool")

	held.Release()
	_, err = throughMiddleware(t, idemhttp.Config{})(pools{pgx: pool}, "k")
	testdb.Must(t, err)
	testdb.Rows(t, pool, 1, 1)
}
