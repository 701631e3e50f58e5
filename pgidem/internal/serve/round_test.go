package serve

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/onsql"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

type tenantKey struct{}

// noting returns a pool that adds the tenant of each read to tenants.
func noting(t *testing.T, tenants *[]int) Pool {
	return onpgx.Pool{Pgx: testdb.New(t, func(c *pgxpool.Config) {
		c.PrepareConn = func(ctx context.Context, _ *pgx.Conn) (bool, error) {
			if tenant, ok := ctx.Value(tenantKey{}).(int); ok {
				*tenants = append(*tenants, tenant)
			}
			return true, nil
		}
	})}
}

// arrive returns a waiter for each tenant.
func arrive(t *testing.T, newestFirst ...int) (due []*waiter) {
	now := time.Now()
	for i, tenant := range newestFirst {
		due = append(due, &waiter{ctx: context.WithValue(t.Context(), tenantKey{}, tenant), since: now.Add(-time.Duration(i))})
	}
	return due
}

func TestNewRequestsDoNotKeepAnOldOneFromLeadingAgain(t *testing.T) {
	var tenants []int
	pool, old := noting(t, &tenants), arrive(t, 1)
	for range 3 {
		read(pool, append(arrive(t, 3, 2), old...), time.Minute)
	}
	testdb.Equal(t, "reads", tenants, []int{3, 1, 3, 1, 3, 1})
}

func TestARoundReadsForTheNewestTenantAndTheOldestOther(t *testing.T) {
	var tenants []int
	pool := noting(t, &tenants)
	for _, c := range []struct {
		newestFirst []int
		rounds      [][]int
	}{
		{[]int{1, 1, 1}, [][]int{{1}, {1}}},
		{[]int{1, 1, 2, 1}, [][]int{{1, 2}, {1, 2}}},
		{[]int{1, 1, 2, 2, 3, 3}, [][]int{{1, 3}, {1, 3}, {2, 1}}},
		{[]int{1, 2, 3, 4}, [][]int{{1, 4}, {2, 3}}},
	} {
		due := arrive(t, c.newestFirst...)
		for _, want := range c.rounds {
			tenants = nil
			read(pool, due, time.Minute)
			testdb.Equal(t, fmt.Sprint("reads for ", c.newestFirst), tenants, want)
		}
	}
}

// traced returns a pool of one connection whose hook asks for the tenant. before is told the number of each read.
func traced(t *testing.T, before func(reads int64)) onpgx.Pool {
	var reads atomic.Int64
	return onpgx.Pool{Pgx: testdb.New(t, testdb.Conns(1), func(c *pgxpool.Config) {
		c.PrepareConn = func(ctx context.Context, _ *pgx.Conn) (bool, error) {
			if ctx.Value(tenantKey{}) != nil {
				before(reads.Add(1))
			}
			return true, nil
		}
	})}
}

// retries returns a waiter for each size, whose key has a result of that many bytes. Each has
// a tenant of its own, or else all have the same.
func retries(t *testing.T, pool onpgx.Pool, ownTenants bool, sizes ...int) (due []*waiter) {
	tenants := make([]int, len(sizes))
	for i := range tenants {
		if ownTenants {
			tenants[i] = i
		}
	}
	due = arrive(t, tenants...)
	for i, w := range due {
		w.key, w.found = record.Key{Value: testdb.Name()}, make(chan error, 1)
		testdb.Exec(t, pool.Pgx, `INSERT INTO pgidem.keys (scope, id, operation, key, fingerprint, result, created_at, expires_at)
			VALUES ('', pgidem.key_id('', $1), '', $1, '', repeat('x', $2)::bytea, now(), now() + '1 hour')`, w.key.Value, sizes[i])
	}
	return due
}

func unanswered(due []*waiter) []*waiter {
	return slices.DeleteFunc(slices.Clone(due), func(w *waiter) bool { return len(w.found) > 0 })
}

func TestTracedRetriesShareOneWaitForTheConnection(t *testing.T) {
	pool := traced(t, func(int64) {})
	due := retries(t, pool, true, slices.Repeat([]int{300}, 32)...)
	var (
		over    atomic.Bool
		turns   int
		handler sync.WaitGroup
	)
	handler.Go(func() {
		for ; !over.Load(); turns++ {
			testdb.Exec(t, pool.Pgx, "SELECT pg_sleep(0.05)")
		}
	})
	read(pool, due, time.Minute)
	over.Store(true)
	handler.Wait()
	if left := len(unanswered(due)); left > 0 || turns > len(due)/2 {
		t.Errorf("%d retries of %d are left after %d turns of a handler", left, len(due), turns)
	}
}

// slowed is a pool whose reads, all but the first, take longer once they have a connection.
type slowed struct {
	Pool
	by                  time.Duration
	reads, asking, most atomic.Int64
}

func (p *slowed) Peek(ctx context.Context, statements []claim.Statement, connected func()) error {
	shared := p.reads.Add(1) == 1
	asking := p.asking.Add(1)
	defer p.asking.Add(-1)
	return p.Pool.Peek(ctx, statements, func() {
		p.most.Store(max(p.most.Load(), asking)) // under the only connection
		if connected(); !shared {
			time.Sleep(p.by)
		}
	})
}

func TestAHandlerWaitsBehindFewReads(t *testing.T) {
	pool := traced(t, func(int64) {})
	due, slow := retries(t, pool, true, slices.Repeat([]int{300}, 32)...), &slowed{Pool: pool, by: 5 * time.Millisecond}
	read(slow, due, time.Minute)
	if left, most := len(unanswered(due)), slow.most.Load(); left > 0 || most > 8 {
		t.Errorf("%d retries are left, and %d reads wanted the connection at once", left, most)
	}
}

// slowLink receives 4 MiB a second, which is 2 MiB of results.
type slowLink struct{ net.Conn }

func (c slowLink) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	time.Sleep(time.Duration(n) * time.Second / (4 << 20))
	return n, err
}

// Or those keys would stall every round. And if such reads followed each other, handlers would starve.
func TestLargeResultsHaveLongerToArriveAndARestFollows(t *testing.T) {
	for name, sizes := range map[string][]int{
		"over what a round fetches": {roundBytes + 1},
		"within that":               {roundBytes},
		"several in one read":       slices.Repeat([]int{roundBytes / 5}, 5),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			pool := onpgx.Pool{Pgx: testdb.New(t, func(c *pgxpool.Config) {
				c.ConnConfig.AfterNetConnect = func(_ context.Context, _ *pgconn.Config, conn net.Conn) (net.Conn, error) {
					return slowLink{conn}, nil
				}
			})}
			due := retries(t, pool, false, sizes...)
			testdb.Equal(t, "a rest follows", read(pool, due, 1500*time.Millisecond), true)
			testdb.Equal(t, "retries left", len(unanswered(due)), 0)
		})
	}
}

func TestManySmallResultsLeaveRoomForALargeOne(t *testing.T) {
	pool := traced(t, func(int64) {})
	due := retries(t, pool, true, append(slices.Repeat([]int{300}, 40), roundBytes)...)
	testdb.Equal(t, "a rest follows", read(pool, due, time.Minute), false)
	testdb.Equal(t, "retries left", len(unanswered(due)), 0)
}

func TestARoundFetchesALimitedNumberOfBytes(t *testing.T) {
	pool := traced(t, func(int64) {})
	due := retries(t, pool, false, roundBytes, 300, roundBytes, largestResult+1, roundBytes)
	left := due
	for _, want := range []int{3, 2, 1, 1} {
		for _, w := range left {
			w.due = time.Now().Add(time.Hour)
		}
		read(pool, left, time.Minute)
		left = unanswered(left)
		testdb.Equal(t, "retries left", len(left), want)
		testdb.Equal(t, "the small result is answered", len(due[1].found), 1)
		for _, w := range left {
			testdb.Equal(t, "it is due again at once", !w.due.After(time.Now()), w != due[3])
		}
	}
}

// Or each would keep the connection from handlers for the whole timeout.
func TestAReadThatStallsEndsItsRound(t *testing.T) {
	var (
		lock func()
		last atomic.Int64
	)
	pool := traced(t, func(reads int64) {
		if last.Store(reads); reads == 2 { // the first after the shared one
			lock()
		}
	})
	due := retries(t, pool, true, slices.Repeat([]int{300}, 32)...)
	tx, err := testdb.Connect(t, pool.Pgx.Config().ConnString()).Begin(t.Context())
	testdb.Must(t, err)
	defer tx.Rollback(t.Context())
	lock = func() { testdb.Exec(t, tx, "LOCK pgidem.keys") }
	if stalled := read(pool, due, 300*time.Millisecond); !stalled || last.Load() > 1+ownReads {
		t.Errorf("stalled = %v, after %d reads", stalled, last.Load())
	}
}

// A connector that picks the database by the context is right only as long as no connection goes to one who waits.
func TestReadsDoNotWaitForEachOtherOnDatabaseSQL(t *testing.T) {
	admin := traced(t, func(int64) {})
	db := stdlib.OpenDB(*admin.Pgx.Config().ConnConfig, stdlib.OptionBeforeConnect(func(ctx context.Context, _ *pgx.ConnConfig) error {
		ctx.Value(tenantKey{})
		return nil
	}))
	defer db.Close()
	db.SetMaxOpenConns(1)
	db.SetMaxIdleConns(0)
	conn, err := db.Conn(t.Context())
	testdb.Must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	testdb.Is(t, db.PingContext(ctx), context.DeadlineExceeded) // a wait that got no connection
	testdb.Must(t, conn.Close())
	waits := db.Stats().WaitCount

	due := retries(t, admin, true, 300, 300, 300, 300)
	read(onsql.PoolOf(db), due, time.Minute)
	testdb.Equal(t, "retries left", len(unanswered(due)), 0)
	testdb.Equal(t, "waits", db.Stats().WaitCount, waits)
}

// A connection that is still being closed counts against the limit too.
func TestAFailedReadMakesNobodyWaitOnDatabaseSQL(t *testing.T) {
	admin := traced(t, func(int64) {})
	testdb.Exec(t, admin.Pgx, "ALTER TABLE pgidem.keys RENAME TO elsewhere")
	db := stdlib.OpenDB(*admin.Pgx.Config().ConnConfig)
	defer db.Close()
	db.SetMaxOpenConns(1)
	for range 20 {
		read(onsql.PoolOf(db), arrive(t, 1), time.Minute)
		testdb.Equal(t, "open connections", db.Stats().OpenConnections, 0)
	}
}
