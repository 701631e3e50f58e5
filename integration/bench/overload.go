package main

import (
	"context"
	"errors"
	"fmt"
	"net/http/httptest"
	"runtime"
	"time"

	"github.com/jackc/pgx/v5/stdlib"
	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// overload times retries of finished keys while slow requests hold every place, and ten
// times as many are under way.
func (b *bench) overload(ctx context.Context) error {
	waits, err := delayList()
	if err != nil {
		return err
	}
	table("Retries under overload", "Driver | Pool | Delay | Slow requests | Retries | p50 ms | p99 ms | Free connection, p99 ms | Heap MB, halfway | At the end")
	for _, size := range []int{8, 64} {
		for _, delay := range waits {
			for _, driver := range []string{"pgx", "stdlib"} {
				if err := b.jam(ctx, driver, size, delay); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (b *bench) jam(ctx context.Context, driver string, size int, delay time.Duration) error {
	pool, err := (&network{delay: delay}).connect(ctx, b.url, size)
	if err != nil {
		return err
	}
	defer pool.Close()
	work, length := small.existingOnPgx(pgidem.NewDB(pool)), time.Duration(*rounds)**sample
	wrap, err := idemhttp.Middleware(pool, existingConfig)
	if driver != "pgx" {
		db := stdlib.OpenDBFromPool(pool)
		defer db.Close()
		db.SetMaxOpenConns(size)
		work, _ = small.existingOnSQL(idemsql.NewDB(db)) // which cannot fail
		wrap, err = idemhttp.MiddlewareSQL(db, existingConfig)
	}
	if err != nil {
		return err
	}
	quick := httptest.NewServer(wrap(work))
	defer quick.Close()
	slow := httptest.NewServer(wrap(job(func(ctx context.Context) ([]byte, error) {
		time.Sleep(5 * *sample)
		return work(ctx)
	})))
	defer slow.Close()

	retry, from := viaHTTP(quick), lastKey.Load()
	if _, err := load(ctx, size, retry.first, lasting(5**sample)); err != nil { // which also opens the connections
		return err
	}
	replay, clients := retry.replaying(from, lastKey.Load()), 10*(size-1)

	var (
		group         errgroup.Group
		retries, free timing
		heap          [2]float64
	)
	jammed, unjam := context.WithCancel(ctx)
	defer unjam()
	group.Go(func() error {
		if _, err := load(jammed, clients, viaHTTP(slow).first, func() bool { return true }); !errors.Is(err, context.Canceled) {
			return err
		}
		return nil
	})
	time.Sleep(*sample) // for the queue to form
	group.Go(func() (err error) {
		free, err = load(ctx, 1, pool.Ping, func() bool { time.Sleep(5 * time.Millisecond); return jammed.Err() == nil })
		return err
	})
	group.Go(func() (err error) {
		retries, err = load(ctx, 8, replay, func() bool { return jammed.Err() == nil })
		return err
	})
	for i := range heap {
		time.Sleep(length)
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		heap[i] = float64(memory.HeapAlloc) / 1e6
	}
	unjam()
	if err := group.Wait(); err != nil {
		return err
	}
	fmt.Printf("| %s | %d | %v | %d | %d | %.1f | %.1f | %.1f | %.1f | %.1f |\n", driver, size, delay, clients, retries.requests, retries.p50, retries.p99, free.p99, heap[0], heap[1])
	return nil
}
