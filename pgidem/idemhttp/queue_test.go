package idemhttp_test

import (
	"context"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type databaseKey struct{}

func TestQueueOnAPoolThatPicksTheDatabaseByContext(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		ours, theirs := testdb.New(t).Config().ConnConfig, testdb.New(t).Config().ConnConfig.Database
		database := func(ctx context.Context) string {
			if ctx.Value(databaseKey{}) == "theirs" {
				return theirs
			}
			return ours.Database
		}
		s := newService(t, testdb.Connect(t, ours.ConnString(), testdb.Conns(2), func(c *pgxpool.Config) {
			c.BeforeConnect = func(ctx context.Context, c *pgx.ConnConfig) error { c.Database = database(ctx); return nil }
			c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) {
				return conn.Config().Database == database(ctx), nil
			}
		}))
		next, arrived := s.wrap(idemhttp.Config{AcquireTimeout: time.Hour}, s.handler(nil)), make(chan struct{}, 100)
		s.listen(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			arrived <- struct{}{}
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), databaseKey{}, r.Header.Get("X-Database"))))
		}))
		first := s.fresh(request{}, 201)
		finish := s.hold(request{key: "slow"})

		// Keys are read together, under the context of the newest request.
		var queued sync.WaitGroup
		for _, r := range []request{request{}.with("X-Database", "theirs"), {key: "newest"}} {
			for len(arrived) > 0 {
				<-arrived
			}
			queued.Go(func() { testdb.Equal(t, "replayed", s.send(r).Header.Get("Idempotent-Replayed"), "") })
			<-arrived
		}
		for start := time.Now(); time.Since(start) < 600*time.Millisecond; { // long enough for a second read of each
			s.replays(request{}, first)
		}
		finish()
		queued.Wait()
	})
}

// A handler that has a place keeps the lock from being granted, and a read would wait behind that.
func TestQueueLeavesTheFreeConnectionWhileTheTableIsLocked(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s := newService(t, testdb.New(t, testdb.Conns(2)))
		s.listen(s.wrap(idemhttp.Config{AcquireTimeout: time.Hour}, s.handler(nil)))
		admin, finish := testdb.Connect(t, s.pool.Config().ConnString()), s.hold(request{})
		var others sync.WaitGroup
		others.Go(func() { testdb.Exec(t, admin, "BEGIN; LOCK pgidem.keys; COMMIT") })
		testdb.AwaitBlocked(t, admin)
		others.Go(func() { testdb.Equal(t, "status", s.send(request{key: "queued"}).Status, 201) })
		testdb.Eventually(t, "a read has the free connection", func() bool { return s.pool.Stat().AcquiredConns() == 2 })
		testdb.Eventually(t, "handlers have it for longer than between two reads", func() bool {
			const queries = 6
			before := s.pool.Stat().AcquireCount()
			for range queries {
				_, err := s.onPool(t.Context(), "SELECT count(pg_sleep(0.06))")
				testdb.Must(t, err)
			}
			return s.pool.Stat().AcquireCount()-before == queries
		})
		finish()
		others.Wait()
	})
}
