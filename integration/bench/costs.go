package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
)

const walPosition = "SELECT (pg_current_wal_insert_lsn() - '0/0')::float8"

// costs prints what one request takes, apart from time.
func (b *bench) costs(ctx context.Context) error {
	name, _, _ := strings.Cut(strings.Split(*chosenWorkloads, ",")[0], "@")
	w, over := workloads[name], &network{}
	if w == nil {
		return fmt.Errorf("-workloads: there is no %q", name)
	}
	return b.withDesigns(ctx, w, over, 1, func(designs []design, pool *pgxpool.Pool) error {
		// This puts off the next timed checkpoint, whose full-page writes would count as WAL.
		if err := b.exec(ctx, "CHECKPOINT"); err != nil {
			return err
		}
		table("Cost of one request, first / replay; "+w.title, "Design | Round trips | WAL bytes | Allocations | Bytes per row | Entries in each index")
		for _, d := range designs {
			s := series{}
			if err := b.meter(ctx, d, pool, over, s); err != nil {
				return fmt.Errorf("%s: %w", d.name, err)
			}
			fmt.Print("| ", d.name, " |")
			for _, figure := range []string{"trips", "wal", "mallocs"} {
				if fmt.Printf(" %.0f", s.median("first "+figure)); d.replays() {
					fmt.Printf(" / %.0f", s.median("replay "+figure))
				}
				fmt.Print(" |")
			}
			if d.table == "" {
				fmt.Println(" | |")
			} else {
				fmt.Printf(" %.0f | %.2f |\n", s.median("bytes"), s.median("entries"))
			}
		}
		return nil
	})
}

// meter fills empty tables through d, replays the keys, and divides the rise of each
// figure by the number of requests. Allocations are the whole process's: they include the
// work, and making the key.
func (b *bench) meter(ctx context.Context, d design, pool *pgxpool.Pool, over *network, into series) error {
	requests := max(1, *rounds*int(*sample/time.Millisecond))
	measure := func(kind string, send request) error {
		var before, after runtime.MemStats
		start, startErr := value[float64](ctx, b, walPosition)
		trips, sent := over.trips.Load(), 0
		runtime.ReadMemStats(&before)
		_, loadErr := load(ctx, 1, send, func() bool { sent++; return sent < requests })
		runtime.ReadMemStats(&after)
		end, endErr := value[float64](ctx, b, walPosition)
		into.add(kind+"trips", float64(over.trips.Load()-trips)/float64(requests))
		into.add(kind+"wal", (end-start)/float64(requests))
		into.add(kind+"mallocs", float64(after.Mallocs-before.Mallocs)/float64(requests))
		return errors.Join(startErr, loadErr, endErr)
	}

	before, err := b.writes(ctx, pool, d.table)
	if err != nil {
		return err
	}
	if _, err := d.sample(ctx, 1, series{}); err != nil { // warms the connection
		return err
	}
	if err := b.empty(ctx); err != nil {
		return err
	}
	from := lastKey.Load()
	if err := measure("first ", d.call.first); err != nil || d.table == "" {
		return err
	}
	size, err := value[float64](ctx, b, "SELECT pg_total_relation_size($1)::float8", d.table)
	if into.add("bytes", size/float64(requests)); err != nil {
		return err
	}
	if d.replays() {
		// Otherwise the replays would be charged for clearing up after the first requests.
		if err := b.exec(ctx, "VACUUM ANALYZE orders, order_lines, "+d.table); err != nil {
			return err
		}
		if err := measure("replay ", d.call.replaying(from, lastKey.Load())); err != nil {
			return err
		}
	}
	after, err := b.writes(ctx, pool, d.table)
	into.add("entries", 1+(after.moved-before.moved)/(after.inserted-before.inserted))
	return err
}

// writes are what adds an entry to every index of a table: inserts, and updates that are not HOT.
type writes struct{ inserted, moved float64 }

// writes closes all connections first, because only then must a backend report its counts.
func (b *bench) writes(ctx context.Context, pool *pgxpool.Pool, table string) (w writes, err error) {
	if table == "" {
		return w, nil
	}
	pool.Reset()
	b.admin.Reset()
	b.onLibPQ.SetMaxIdleConns(0)
	defer b.onLibPQ.SetMaxIdleConns(1)
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for open := 0; open != 1; time.Sleep(time.Millisecond) {
		if open, err = value[int](ctx, b, "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'"); err != nil {
			return w, fmt.Errorf("wait for the other connections to end: %w", err)
		}
	}
	err = b.admin.QueryRow(ctx, "SELECT n_tup_ins::float8, (n_tup_upd - n_tup_hot_upd)::float8 FROM pg_stat_user_tables WHERE relid = $1::regclass", table).
		Scan(&w.inserted, &w.moved)
	return w, err
}
