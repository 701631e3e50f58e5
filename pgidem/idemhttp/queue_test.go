package idemhttp_test

import (
	"context"
	"crypto/rand"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

type headerKey struct{}

// listenWithHeader serves requests whose context has their header, for a pool's hooks to read.
func (s *service) listenWithHeader() {
	next := s.wrap(idemhttp.Config{AcquireTimeout: 30 * time.Second}, s.handler(nil))
	s.listen(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), headerKey{}, r.Header.Clone())))
	}))
}

func headerIn(ctx context.Context, name string) string {
	header, _ := ctx.Value(headerKey{}).(http.Header)
	return header.Get(name)
}

// byContext starts a service with one place, whose pool picks one of two databases by the header X-Database.
// queue sends a request, and returns once its key is being read.
func byContext(t *testing.T) (s *service, queue func(request) <-chan reply) {
	ours, theirs := testdb.New(t).Config().ConnConfig, testdb.New(t).Config().ConnConfig.Database
	database := func(ctx context.Context) string {
		if headerIn(ctx, "X-Database") == "theirs" {
			return theirs
		}
		return ours.Database
	}
	var read sync.Map
	s = newService(t, testdb.Connect(t, ours.ConnString(), testdb.Conns(2), func(c *pgxpool.Config) {
		c.BeforeConnect = func(ctx context.Context, c *pgx.ConnConfig) error { c.Database = database(ctx); return nil }
		c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) {
			read.Store(headerIn(ctx, "X-Queued"), true)
			return conn.Config().Database == database(ctx), nil
		}
	}))
	s.listenWithHeader()
	return s, func(r request) <-chan reply {
		id, got := rand.Text(), make(chan reply, 1)
		go func() { got <- s.send(r.with("X-Queued", id)) }()
		testdb.Eventually(t, "a read has the request's context", func() bool { _, ok := read.Load(id); return ok })
		return got
	}
}

func TestQueueOnAPoolThatPicksTheDatabaseByContext(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s, queue := byContext(t)
		first := s.fresh(request{}, 201)
		finish := s.hold(request{key: "slow"})

		queued := []<-chan reply{queue(request{}.with("X-Database", "theirs")), queue(request{key: "ours"})}
		s.replays(request{}, first)
		finish()
		for _, got := range queued {
			answer := <-got
			testdb.Equal(t, "status", answer.Status, 201)
			testdb.Equal(t, "replayed", answer.Header.Get("Idempotent-Replayed"), "")
		}
	})
}

func TestQueueFindsAKeyBesideANewerRequestForAnotherDatabase(t *testing.T) {
	onBoth(t, func(t *testing.T) {
		s, queue := byContext(t)
		finish := s.hold(request{key: "slow"})
		retry, newer := queue(request{}), queue(request{}.with("X-Database", "theirs"))

		replica := newService(t, testdb.Connect(t, s.pool.Config().ConnString()))
		first := replica.listen(replica.wrap(idemhttp.Config{}, replica.handler(nil))).fresh(request{}, 201)
		testdb.Equal(t, "the retry's answer", (<-retry).Body, first.Body)
		finish()
		testdb.Equal(t, "replayed", (<-newer).Header.Get("Idempotent-Replayed"), "")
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
		_, err := s.onPool(t.Context(), "SELECT 1")
		testdb.Must(t, err)
		finish()
		others.Wait()
	})
}
