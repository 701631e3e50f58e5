package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
)

// A comparison is every design at one workload, one number of clients and one delay.
type comparison struct {
	workload *workload
	clients  int
	delay    time.Duration
	designs  []design
	samples  map[string]series
	// trips has the times of an empty query, and the delay that the designs really met.
	trips series
}

// ratio is the median, over the rounds, of a design's rate over that of another in the same round.
func (c comparison) ratio(name, kind, other, otherKind string) float64 {
	return medianRatio(c.samples[name][kind+"rate"], c.samples[other][otherKind+"rate"])
}

// comparisons are those that the flags ask for.
func comparisons() (all []comparison, err error) {
	waits, err := delayList()
	if err != nil {
		return nil, err
	}
	for choice := range strings.SplitSeq(*chosenWorkloads, ",") {
		name, own, _ := strings.Cut(choice, "@")
		if workloads[name] == nil {
			return nil, fmt.Errorf("-workloads: there is no %q", name)
		}
		counts, err := numbers("clients", cmp.Or(own, *clients))
		if err != nil {
			return nil, err
		}
		for _, delay := range waits {
			for _, n := range counts {
				all = append(all, comparison{workload: workloads[name], clients: n, delay: delay, samples: map[string]series{}, trips: series{}})
			}
		}
	}
	return all, nil
}

func (b *bench) compare(ctx context.Context) error {
	all, err := comparisons()
	if err != nil {
		return err
	}
	for i := range all {
		if err := b.alternate(ctx, &all[i]); err != nil {
			return err
		}
		all[i].print()
	}
	if *chart == "" {
		return nil
	}
	return drawChart(*chart, all)
}

// withDesigns calls use with the chosen designs, and the pool that they share.
func (b *bench) withDesigns(ctx context.Context, w *workload, over *network, conns int, use func([]design, *pgxpool.Pool) error) error {
	chosen, err := regexp.Compile(*only)
	if err != nil {
		return fmt.Errorf("-designs: %w", err)
	}
	pool, err := over.connect(ctx, b.url, conns)
	if err != nil {
		return err
	}
	defer pool.Close()
	if b.onLibPQ, err = over.connectLibPQ(b.url, conns); err != nil {
		return err
	}
	defer b.onLibPQ.Close()
	designs, closeAll, err := newDesigns(pool, b.onLibPQ, w)
	if err != nil {
		return err
	}
	defer closeAll()
	if designs = slices.DeleteFunc(designs, func(d design) bool { return !chosen.MatchString(d.name) }); len(designs) == 0 {
		return fmt.Errorf("-designs: %q matches none", *only)
	}
	return use(designs, pool)
}

// sample times first requests, and then replays of them. It returns the number of new keys.
func (d design) sample(ctx context.Context, clients int, into series) (keys int, err error) {
	from := lastKey.Load()
	first, err := load(ctx, clients, d.call.first, lasting(*sample))
	if into.addTiming("first ", first); err == nil && d.replays() {
		var replay timing
		replay, err = load(ctx, clients, d.call.replaying(from, lastKey.Load()), lasting(*sample/2))
		into.addTiming("replay ", replay)
	}
	if err != nil {
		return 0, fmt.Errorf("%s: %w", d.name, err)
	}
	return first.requests, nil
}

func (b *bench) alternate(ctx context.Context, c *comparison) error {
	over := &network{delay: c.delay}
	return b.withDesigns(ctx, c.workload, over, c.clients+*spare, func(designs []design, pool *pgxpool.Pool) error {
		c.designs = slices.Clone(designs)
		rows, err := b.prefill(ctx, keysTable, releasedTable, limitTable, leasesTable)
		if err != nil {
			return err
		}
		random := rand.New(rand.NewPCG(*seed, 0))
		for round := range 1 + *rounds {
			// A design leaves work for the next, such as garbage and dead rows, so none has a fixed neighbour.
			random.Shuffle(len(designs), func(i, j int) { designs[i], designs[j] = designs[j], designs[i] })
			trips, held := over.trips.Load(), over.held.Load()
			for _, d := range designs {
				if round <= 1 { // the round before these only warms the connections
					c.samples[d.name] = series{}
				}
				keys, err := d.sample(ctx, c.clients, c.samples[d.name])
				if err != nil {
					return err
				}
				if d.table != "" {
					rows[d.table] += keys
				}
			}
			if round > 0 {
				c.trips.add("held", float64(over.held.Load()-held)/float64(over.trips.Load()-trips)/1e6)
				t, err := load(ctx, c.clients, pool.Ping, lasting(*sample/4))
				if c.trips.addTiming("", t); err != nil {
					return err
				}
			}
			if err := b.level(ctx, rows); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c comparison) title() string {
	network := "loopback"
	if c.delay > 0 {
		network = fmt.Sprint(c.delay, " per round trip")
	}
	if c.clients == 1 {
		return "1 client, " + network
	}
	return fmt.Sprint(c.clients, " clients, ", network)
}

func (c comparison) print() {
	table(c.title()+"; "+c.workload.title, "Design | First/s | Of plain | p50 ms | p99 ms | CPU | Replays/s | Of plain | p50 ms | p99 ms | CPU")
	for _, d := range c.designs {
		fmt.Print("| ", d.name, " |")
		for _, kind := range []string{"first ", "replay "} {
			s := c.samples[d.name]
			if s[kind+"rate"] == nil {
				fmt.Print(" | | | | |")
				continue
			}
			share := ""
			if c.samples[d.base] != nil {
				share = fmt.Sprintf("%.2f", c.ratio(d.name, kind, d.base, "first "))
			}
			fmt.Printf(" %.0f | %s | %.2f | %.2f | %s |", s.median(kind+"rate"), share, s.median(kind+"p50"), s.median(kind+"p99"), s.cpuUse(kind))
		}
		fmt.Println()
	}
	fmt.Printf("\nAn empty query takes %.2f ms.", c.trips.median("p50"))
	if c.delay > 0 {
		fmt.Printf(" The designs' round trips were held up for %.2f ms on average.", c.trips.median("held"))
	}
	fmt.Print("\n\n")
	for _, r := range []struct{ name, kind, other, text string }{
		{pgxRun, "first ", limit, "Run is %.2f of the limit."},
		{middleware, "first ", handlerLimit, "The middleware is %.2f of its limit."},
		{pgxRun, "first ", lease, "Run is %.2f times the lease design."},
		{pgxRun, "first ", threeCommits, "Run is %.2f times three commits."},
		{pgxDo, "first ", lease, "Do is %.2f times the lease design."},
		{pgxRun, "first ", release, "Run is %.2f times the first release."},
		{pgxRun, "replay ", release, "A replay through Run is %.2f times the first release's."},
	} {
		if c.samples[r.name] != nil && c.samples[r.other] != nil {
			fmt.Printf("- "+r.text+"\n", c.ratio(r.name, r.kind, r.other, r.kind))
		}
	}
}
