package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

const standardClients = 8

// A sized database has that many live keys.
type sized struct {
	*bench
	live    int
	run     call
	samples series
}

// fill adds keys, and lets the table settle.
func (b *bench) fill(ctx context.Context, n int, ttl time.Duration) error {
	if err := b.addRows(ctx, keysTable, n, ttl); err != nil {
		return err
	}
	return b.exec(ctx, "VACUUM ANALYZE pgidem.keys", "CHECKPOINT")
}

// scale alternates between a database of -rows live keys and one of ten times as many.
func (b *bench) scale(ctx context.Context) error {
	var both []*sized
	for _, live := range []int{*rows, 10 * *rows} {
		name := fmt.Sprint("live_", live)
		s := &sized{bench: &bench{url: testdb.WithParam(b.url, "dbname", name)}, live: live, samples: series{}}
		err := errors.Join(b.exec(ctx, "CREATE DATABASE "+name), testdb.Prepare(ctx, s.url))
		if err != nil {
			return err
		}
		defer b.exec(ctx, "DROP DATABASE "+name+" WITH (FORCE)") //nolint:errcheck // the cluster is removed anyway
		if s.admin, err = connect(ctx, s.url, standardClients+1); err != nil {
			return err
		}
		defer s.admin.Close()
		if err := s.fill(ctx, live, 24*time.Hour); err != nil {
			return err
		}
		s.run, both = viaRun(s.admin, small.onPgx), append(both, s)
	}

	// Just after a checkpoint, the first write to each page logs all of it. That weighs
	// on the larger index for longer, so it is measured both then and once it has passed.
	for _, phase := range []string{"cold ", "warming ", "warm "} {
		for range *rounds {
			for _, s := range both {
				length := *sample
				if phase == "warming " {
					length *= time.Duration(2 * s.live / *rows)
				}
				t, err := load(ctx, standardClients, s.run.first, lasting(length))
				if s.samples.addTiming(phase, t); err != nil {
					return err
				}
			}
		}
	}
	for _, s := range both {
		if err := s.purge(ctx); err != nil {
			return err
		}
	}

	table("Table size and purge, Run at 8 clients", fmt.Sprint("Live rows | ", both[0].live, " | ", both[1].live, " | Ratio"))
	for _, line := range [][3]string{
		{"First/s just after a checkpoint", "cold rate", "%.0f"},
		{"First/s later", "warm rate", "%.0f"},
		{"Rows purged/s", "purge rate", "%.0f"},
		{"One batch, ms", "batch", "%.2f"},
		{"Rows purged/s under load", "loaded purge rate", "%.0f"},
		{"Request p99 with no purge, ms", "before p99", "%.2f"},
		{"Request p99 during the purge, ms", "during p99", "%.2f"},
	} {
		small, large := both[0].samples.median(line[1]), both[1].samples.median(line[1])
		fmt.Printf("| %s | "+line[2]+" | "+line[2]+" | %.2f |\n", line[0], small, large, large/small)
	}
	return nil
}

// purge times single batches, a purge on its own, and a purge under load.
func (s *sized) purge(ctx context.Context) error {
	backlog := max(1, *rows/4)
	timedPurge := func(figure string) error {
		start := time.Now()
		deleted, err := pgidem.Purge(ctx, s.admin)
		s.samples.add(figure, float64(deleted)/time.Since(start).Seconds())
		return err
	}
	for range min(*rounds, 3) {
		if err := s.fill(ctx, backlog, -time.Hour); err != nil {
			return err
		}
		var reached pgtype.Timestamptz
		for range min(20, backlog/2000) {
			start := time.Now()
			if err := s.admin.QueryRow(ctx, "SELECT reached FROM pgidem.purge_batch(1000, $1)", reached).Scan(&reached); err != nil {
				return err
			}
			s.samples.add("batch", time.Since(start).Seconds()*1000)
		}
		if err := errors.Join(timedPurge("purge rate"), s.fill(ctx, backlog, -time.Hour)); err != nil {
			return err
		}

		before, err := load(ctx, standardClients, s.run.first, lasting(time.Duration(*rounds)**sample))
		if err != nil {
			return err
		}
		var (
			purging errgroup.Group
			done    atomic.Bool
		)
		purging.Go(func() error {
			defer done.Store(true)
			return timedPurge("loaded purge rate")
		})
		during, err := load(ctx, standardClients, s.run.first, func() bool { return !done.Load() })
		if err := errors.Join(err, purging.Wait()); err != nil {
			return err
		}
		s.samples.addTiming("before ", before)
		s.samples.addTiming("during ", during)
	}
	return nil
}
