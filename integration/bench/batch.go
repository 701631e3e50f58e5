package main

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem"
)

// A batcher handles items in tx, and counts those that it replayed. In both, fn makes a
// result of 300 bytes for each key and sends no SQL.
type batcher func(ctx context.Context, tx pgx.Tx, items []pgidem.Item) (replayed int, err error)

func viaDoBatch(ctx context.Context, tx pgx.Tx, items []pgidem.Item) (replayed int, err error) {
	results, err := pgidem.DoBatch(ctx, tx, items, func(_ context.Context, _ pgx.Tx, fresh []int) ([][]byte, error) {
		values := make([][]byte, len(fresh))
		for i, item := range fresh {
			values[i] = resultFor(int64(item))
		}
		return values, nil
	})
	for _, result := range results {
		if result.Err != nil {
			return 0, result.Err
		}
		if result.Replayed {
			replayed++
		}
	}
	return replayed, err
}

func viaLoop(ctx context.Context, tx pgx.Tx, items []pgidem.Item) (replayed int, err error) {
	for i, item := range items {
		result, err := pgidem.Do(ctx, tx, item.Key, item.Fingerprint, func(context.Context, pgx.Tx) ([]byte, error) {
			return resultFor(int64(i)), nil
		})
		if err != nil {
			return 0, err
		}
		if result.Replayed {
			replayed++
		}
	}
	return replayed, nil
}

// sample times a transaction of n new keys, from BEGIN to COMMIT, and then one that replays them.
func (handle batcher) sample(ctx context.Context, pool *pgxpool.Pool, n int, into series) error {
	items := make([]pgidem.Item, n)
	for i := range items {
		items[i] = pgidem.Item{Key: keyNumber(lastKey.Add(1)), Fingerprint: requestBody}
	}
	for pass, kind := range []string{"first ", "replay "} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		start := time.Now()
		replayed, err := inTx(ctx, pool, func(ctx context.Context, tx pgx.Tx) (int, error) { return handle(ctx, tx, items) })
		elapsed := time.Since(start)
		if runtime.ReadMemStats(&after); err != nil {
			return err
		}
		if replayed != pass*n {
			return fmt.Errorf("%d of %d keys were replayed, not %d", replayed, n, pass*n)
		}
		into.add(kind+"ms", elapsed.Seconds()*1000)
		into.add(kind+"bytes", float64(after.TotalAlloc-before.TotalAlloc))
	}
	return nil
}

// batch compares DoBatch with a loop of Do, and with itself at other sizes.
func (b *bench) batch(ctx context.Context) error {
	sizes, err := numbers("-batches", *batches)
	if err != nil {
		return err
	}
	pool, err := connect(ctx, b.url, 1)
	if err != nil {
		return err
	}
	defer pool.Close()
	type contender struct {
		batcher
		keys    int
		samples series
	}
	race := func(rounds int, all ...contender) error {
		if _, err := b.prefill(ctx, keysTable); err != nil {
			return err
		}
		for _, c := range all {
			if err := c.sample(ctx, pool, min(c.keys, 10), series{}); err != nil { // prepares the statements
				return err
			}
		}
		all = slices.Clone(all)
		for range rounds {
			for _, c := range all {
				if err := c.sample(ctx, pool, c.keys, c.samples); err != nil {
					return err
				}
			}
			slices.Reverse(all) // so that drift favours none
		}
		return nil
	}

	batch, loop := contender{viaDoBatch, 500, series{}}, contender{viaLoop, 500, series{}}
	if err := race(*rounds, batch, loop); err != nil {
		return err
	}
	table("500 keys in one transaction, loopback; fn makes 300 bytes for each and sends no SQL", "Keys | Loop of Do, ms | DoBatch, ms | Times as fast")
	for _, line := range [][2]string{{"New", "first ms"}, {"Replayed", "replay ms"}} {
		fmt.Printf("| %s | %.1f | %.1f | %.1f |\n", line[0], loop.samples.median(line[1]), batch.samples.median(line[1]),
			medianRatio(loop.samples[line[1]], batch.samples[line[1]]))
	}

	var bySize []contender
	for _, n := range sizes {
		bySize = append(bySize, contender{viaDoBatch, n, series{}})
	}
	if err := race((*rounds+1)/2, bySize...); err != nil {
		return err
	}
	table("DoBatch, for each key", "Keys | New, µs | Bytes allocated | Replayed, µs | Bytes allocated")
	for _, c := range bySize {
		each := func(figure string) float64 { return c.samples.median(figure) / float64(c.keys) }
		fmt.Printf("| %d | %.1f | %.0f | %.1f | %.0f |\n", c.keys, 1000*each("first ms"), each("first bytes"), 1000*each("replay ms"), each("replay bytes"))
	}
	return nil
}
