package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/pgidem/idempotency/internal/pgproxy"
)

// costs prints what one request takes, apart from time.
func (b *bench) costs(ctx context.Context) error {
	proxy, err := pgproxy.Start(b.url, 0)
	if err != nil {
		return err
	}
	defer proxy.Close()
	wal := func() (float64, error) {
		return value[float64](ctx, b, "SELECT (pg_current_wal_insert_lsn() - '0/0')::float8")
	}
	mallocs := func() (float64, error) {
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return float64(stats.Mallocs), nil
	}
	trips := func() (float64, error) { return float64(proxy.RoundTrips()), nil }

	figures := map[string]series{}
	var designs []design
	for url, meters := range map[string]map[string]func() (float64, error){
		proxy.URL: {"trips": trips},
		b.url:     {"wal": wal, "mallocs": mallocs}, // the proxy allocates too
	} {
		if err := b.withDesigns(ctx, url, 1, func(all []design) error {
			designs = all
			for _, d := range all {
				if figures[d.name] == nil {
					figures[d.name] = series{}
				}
				if err := b.meter(ctx, d, meters, figures[d.name]); err != nil {
					return err
				}
			}
			return nil
		}); err != nil {
			return err
		}
	}

	table("Cost of one request: first / replay", "Design | Round trips | WAL bytes | Allocations | Bytes per row")
	for _, d := range designs {
		s := figures[d.name]
		fmt.Print("| ", d.name, " |")
		for _, figure := range []string{"trips", "wal", "mallocs"} {
			if fmt.Printf(" %.0f", s.median("first "+figure)); d.table != "" {
				fmt.Printf(" / %.0f", s.median("replay "+figure))
			}
			fmt.Print(" |")
		}
		if d.table != "" {
			fmt.Printf(" %.0f", s.median("bytes"))
		}
		fmt.Println(" |")
	}
	return nil
}

// meter fills empty tables through d, replays the keys, and divides the rise of each
// meter by the number of requests.
func (b *bench) meter(ctx context.Context, d design, meters map[string]func() (float64, error), into series) error {
	if err := b.empty(ctx); err != nil {
		return err
	}
	measure := func(kind string, send request) error {
		read := func(sign float64, total map[string]float64) error {
			for name, meter := range meters {
				v, err := meter()
				if total[name] += sign * v; err != nil {
					return err
				}
			}
			return nil
		}
		rise := map[string]float64{}
		beforeErr := read(-1, rise)
		t, loadErr := load(ctx, 1, send, lasting(time.Duration(*rounds)**sample))
		if err := errors.Join(beforeErr, loadErr, read(1, rise)); err != nil {
			return err
		}
		for name, total := range rise {
			into.add(kind+name, total/float64(t.requests))
		}
		return nil
	}

	from := lastKey.Load()
	if err := measure("first ", d.call.first); err != nil || d.table == "" {
		return err
	}
	size, err := value[float64](ctx, b, "SELECT pg_total_relation_size($1)::float8", d.table)
	into.add("bytes", size/float64(lastKey.Load()-from))
	// Otherwise the replays would be charged for clearing up after the first requests.
	if err := errors.Join(err, b.exec(ctx, "VACUUM ANALYZE orders, "+d.table)); err != nil {
		return err
	}
	return measure("replay ", d.call.replaying(from, lastKey.Load()))
}
