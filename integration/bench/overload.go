package main

import (
	"context"
	"errors"
	"fmt"
	"net/http/httptest"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// overload times retries of finished keys while slow requests hold every place, and ten
// times as many are under way.
func (b *bench) overload(ctx context.Context) error {
	waits, err := delayList()
	if err != nil {
		return err
	}
	table("Retries under overload", "Pool | Delay | Slow requests | Retries | p50 ms | p99 ms | Free connection, p99 ms | Heap MB, halfway | At the end")
	for _, size := range []int{8, 64} {
		for _, delay := range waits {
			if err := b.jam(ctx, size, delay); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *bench) jam(ctx context.Context, size int, delay time.Duration) error {
	pool, err := (&network{delay: delay}).connect(ctx, b.url, size)
	if err != nil {
		return err
	}
	defer pool.Close()
	wrap, err := idemhttp.Middleware(pool, existingConfig)
	if err != nil {
		return err
	}
	work, length := small.existingOnPgx(pgidem.NewDB(pool)), time.Duration(*rounds)**sample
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
	fmt.Printf("| %d | %v | %d | %d | %.1f | %.1f | %.1f | %.1f | %.1f |\n", size, delay, clients, retries.requests, retries.p50, retries.p99, free.p99, heap[0], heap[1])
	return nil
}
