package main

import (
	"context"
	"errors"
	"fmt"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// checkout reserves an order, waits for provider in a Call, and confirms the order.
func checkout(db *pgidem.DB, provider func()) job {
	return func(ctx context.Context) ([]byte, error) {
		id, err := pgidem.Step(ctx, "reserve", func(ctx context.Context) (id int64, err error) {
			err = db.QueryRow(ctx, insertOrder, "tea").Scan(&id)
			return id, err
		})
		if err == nil {
			_, err = pgidem.Call(ctx, "charge", func(_ context.Context, key string) (string, error) {
				provider()
				return key, nil
			})
		}
		if err == nil {
			_, err = db.Exec(ctx, "UPDATE orders SET item = 'tea, paid' WHERE id = $1", id)
		}
		return resultFor(id), err
	}
}

// commitCounter is a tracer that counts the library's commits, which travel in batches.
type commitCounter struct{ atomic.Int64 }

func (*commitCounter) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return ctx
}

func (*commitCounter) TraceBatchStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	return ctx
}

func (*commitCounter) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}
func (*commitCounter) TraceBatchEnd(context.Context, *pgx.Conn, pgx.TraceBatchEndData) {}

func (c *commitCounter) TraceBatchQuery(_ context.Context, _ *pgx.Conn, query pgx.TraceBatchQueryData) {
	if strings.HasSuffix(query.SQL, "COMMIT\n") {
		c.Add(1)
	}
}

// steps measures a checkout, and what many of them cost other requests while they wait for their provider.
func (b *bench) steps(ctx context.Context) error {
	const size, clients = 8, 8
	over, commits := &network{}, &commitCounter{}
	untraced, err := over.connect(ctx, b.url, size)
	if err != nil {
		return err
	}
	config := untraced.Config()
	untraced.Close()
	config.ConnConfig.Tracer = commits
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return err
	}
	defer pool.Close()
	wrap, err := idemhttp.Middleware(pool, existingConfig)
	if err != nil {
		return err
	}
	db := pgidem.NewDB(pool)
	others, quick := httptest.NewServer(wrap(small.existingOnPgx(db))), httptest.NewServer(wrap(checkout(db, func() {})))
	defer others.Close()
	defer quick.Close()
	other, alone, s := viaHTTP(others), viaHTTP(quick), series{}

	for range 21 {
		trips, committed := over.trips.Load(), commits.Load()
		if err := alone.first(ctx); err != nil {
			return err
		}
		s.add("trips", float64(over.trips.Load()-trips))
		s.add("commits", float64(commits.Load()-committed))
	}
	for range *rounds {
		measure := func(figure string) error {
			t, err := load(ctx, clients, other.first, lasting(*sample))
			s.add(figure, t.rate)
			return err
		}
		if err := errors.Join(measure("free"), whileCallsWait(ctx, func(provider func()) *httptest.Server {
			return httptest.NewServer(wrap(checkout(db, provider)))
		}, func() error {
			if held := pool.Stat().AcquiredConns(); held > 0 {
				return fmt.Errorf("calls that wait hold %d connections", held)
			}
			return measure("beside")
		})); err != nil {
			return err
		}
	}
	table(fmt.Sprintf("Steps, on a pool of %d", size), "Reserve, charge and confirm: round trips | Commits | Other requests/s | While 1,000 calls wait, with no connection | Share")
	fmt.Printf("| %.0f | %.0f | %.0f | %.0f | %.2f |\n", s.median("trips"), s.median("commits"), s.median("free"), s.median("beside"), medianRatio(s["beside"], s["free"]))
	return nil
}

// whileCallsWait calls measure when 1,000 requests are waiting for their provider.
func whileCallsWait(ctx context.Context, serve func(provider func()) *httptest.Server, measure func() error) error {
	const calls = 1000
	waiting, answer := make(chan struct{}, calls), make(chan struct{})
	server := serve(func() {
		waiting <- struct{}{}
		<-answer
	})
	defer server.Close()
	release := sync.OnceFunc(func() { close(answer) })
	defer release()

	group, failed := errgroup.WithContext(ctx)
	send := viaHTTP(server)
	for range calls {
		group.Go(func() error { return send.first(ctx) })
	}
	for range calls {
		select {
		case <-waiting:
		case <-failed.Done():
			release()
			return group.Wait()
		}
	}
	err := measure()
	release()
	return errors.Join(err, group.Wait())
}
