//go:build unix

package integration

import (
	"bytes"
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/pgproxy"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// Every place is held by a request whose connection goes silent at one statement. New connections work.
func TestSilentPrimary(t *testing.T) {
	slow(t)
	t.Parallel()
	var cases sync.WaitGroup // t.Parallel would run only a few at a time, and each mostly waits
	defer cases.Wait()
	for driver, build := range map[string]handlerBuilder{"pgx": behindMiddleware, "stdlib": behindMiddlewareSQL} {
		for statement, text := range map[string]string{"claim": "name: InsertClaim", "work": "INSERT INTO orders", "commit": "name: Commit"} {
			cases.Go(func() {
				t.Run(driver+" at the "+statement, func(t *testing.T) { serveAfterSilence(t, build, text) })
			})
		}
	}
}

func serveAfterSilence(t *testing.T, build handlerBuilder, text string) {
	const size = 4
	connString := testdb.URL(t)
	proxy := newProxy(t, connString)
	db := pools{pgx: testdb.Connect(t, proxy.URL, testdb.Conns(size))}
	db.sql = stdlib.OpenDB(*db.pgx.Config().ConnConfig)
	db.sql.SetMaxOpenConns(size)
	defer db.sql.Close()
	defer proxy.Cut()
	handler, err := build(db, idemhttp.Config{Scope: idemhttp.SingleTenant, Logger: slog.New(slog.DiscardHandler)})
	testdb.Must(t, err)
	post := func() int {
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		defer time.AfterFunc(2*time.Second, hangUp).Stop()
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil)
		r.Header.Set("Idempotency-Key", testdb.Name())
		handler.ServeHTTP(w, r)
		return w.Code
	}

	// Each connection is new, and so sends the statement's text.
	var reached atomic.Int64
	silenced := make(chan struct{})
	proxy.Filter(func(m pgproxy.Message) pgproxy.Action {
		if m.FromClient && bytes.Contains(m.Bytes, []byte(text)) && reached.Add(1) < size {
			<-silenced
		}
		return pgproxy.Pass
	})
	go behaviour.Together(size-1, func(int) { testdb.Equal(t, "status", post(), http.StatusServiceUnavailable) })
	testdb.Eventually(t, "all have reached the statement", func() bool { return reached.Load() == size-1 })
	proxy.Silence()
	close(silenced)

	start := time.Now()
	for post() != http.StatusCreated {
		if time.Since(start) > time.Minute {
			t.Fatal("nothing has been served for a minute")
		}
	}
	t.Logf("serving again after %v", time.Since(start).Round(time.Second))
	testdb.Eventually(t, "every connection is back", func() bool { return db.pgx.Stat().AcquiredConns() == 0 && db.sql.Stats().InUse == 0 })
}
