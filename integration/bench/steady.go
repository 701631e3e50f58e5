package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/pgidem"
)

// plan fills a table that was analysed while empty, and is never analysed again, through
// connections that cached their plans at the start.
func (b *bench) plan(ctx context.Context) error {
	if err := errors.Join(b.empty(ctx), b.exec(ctx, "ALTER TABLE pgidem.keys SET (autovacuum_enabled = false)", "VACUUM ANALYZE pgidem.keys")); err != nil {
		return err
	}
	pool, err := connect(ctx, b.url, standardClients)
	if err != nil {
		return err
	}
	defer pool.Close()
	run := design{name: pgxRun, table: keysTable, call: viaRun(pool, small.onPgx)}
	if _, err := load(ctx, standardClients, func(ctx context.Context) error {
		_, err := run.call(ctx, keyNumber(0))
		if errors.Is(err, pgidem.ErrInFlight) {
			return nil
		}
		return err
	}, lasting(*sample)); err != nil {
		return err
	}

	table("A table analysed while empty, Run at 8 clients", "Rows | First/s | Replays/s")
	for from, step := lastKey.Load(), 0; step < 4; step++ {
		samples := series{}
		for range *rounds {
			if _, err := run.sample(ctx, standardClients, samples); err != nil {
				return err
			}
		}
		fmt.Printf("| %d | %.0f | %.0f |\n", lastKey.Load()-from, samples.median("first rate"), samples.median("replay rate"))
	}
	return b.exec(ctx, "ALTER TABLE pgidem.keys RESET (autovacuum_enabled)")
}

// soak runs at full load with a short TTL and a frequent purge, and prints the sizes.
func (b *bench) soak(ctx context.Context) error {
	pool, err := connect(ctx, b.url, standardClients+1)
	if err != nil {
		return err
	}
	defer pool.Close()
	if err := b.empty(ctx); err != nil {
		return err
	}
	ttl, interval := *soak/20, *soak/120
	purgeCtx, stop := context.WithCancel(ctx)
	var purging errgroup.Group
	purging.Go(func() error { return pgidem.PurgeEvery(purgeCtx, pool, interval) })

	table(fmt.Sprintf("Steady load, Run at 8 clients, TTL %v, purge every %v", ttl, interval), "After | First/s | Table MiB | Indexes MiB")
	run := viaRun(pool, small.onPgx, pgidem.WithTTL(ttl))
	for step := time.Duration(1); step <= 10 && err == nil; step++ {
		var (
			t     timing
			sizes []float64
		)
		if t, err = load(ctx, standardClients, run.first, lasting(*soak/10)); err != nil {
			break
		}
		if sizes, err = value[[]float64](ctx, b, "SELECT ARRAY[pg_table_size('pgidem.keys'), pg_indexes_size('pgidem.keys')]::float8[]"); err == nil {
			fmt.Printf("| %v | %.0f | %.0f | %.1f |\n", *soak/10*step, t.rate, sizes[0]/(1<<20), sizes[1]/(1<<20))
		}
	}
	stop()
	return errors.Join(err, purging.Wait())
}
