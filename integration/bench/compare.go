package main

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgidem/idempotency/internal/pgproxy"
)

// A comparison is every design at one number of clients and one delay.
type comparison struct {
	clients int
	delay   time.Duration
	designs []design
	samples map[string]series
}

// share is the median, over the rounds, of a design's rate as a share of the rate of
// first requests that the design base had in the same round.
func (c comparison) share(name, kind, base string) float64 {
	ratios := series{}
	for i, rate := range c.samples[name][kind+"rate"] {
		if rates := c.samples[base]["first rate"]; i < len(rates) {
			ratios.add("", rate/rates[i])
		}
	}
	return ratios.median("")
}

func (b *bench) compare(ctx context.Context) error {
	var all []comparison
	for delayText := range strings.SplitSeq(*delays, ",") {
		for clientsText := range strings.SplitSeq(*clients, ",") {
			c := comparison{samples: map[string]series{}}
			var err error
			if c.delay, err = time.ParseDuration(delayText); err != nil {
				return fmt.Errorf("-delays: %w", err)
			}
			if c.clients, err = strconv.Atoi(clientsText); err != nil || c.clients < 1 {
				return fmt.Errorf("-clients: %q is not a positive number", clientsText)
			}
			if err := b.alternate(ctx, &c); err != nil {
				return err
			}
			c.print()
			all = append(all, c)
		}
	}
	if err := b.costs(ctx); err != nil || *chart == "" {
		return err
	}
	return drawChart(*chart, all)
}

// withDesigns calls use with the chosen designs, on warm connections to url.
func (b *bench) withDesigns(ctx context.Context, url string, conns int, use func([]design) error) error {
	chosen, err := regexp.Compile(*only)
	if err != nil {
		return fmt.Errorf("-designs: %w", err)
	}
	pool, err := connect(ctx, url, conns)
	if err != nil {
		return err
	}
	defer pool.Close()
	designs, closeAll, err := newDesigns(pool)
	if err != nil {
		return err
	}
	defer closeAll()
	designs = slices.DeleteFunc(designs, func(d design) bool { return !chosen.MatchString(d.name) })
	if err := b.empty(ctx); err != nil {
		return err
	}
	for _, d := range designs {
		if err := d.sample(ctx, conns, series{}); err != nil {
			return err
		}
	}
	return use(designs)
}

// sample times first requests, and then replays of them.
func (d design) sample(ctx context.Context, clients int, into series) error {
	from := lastKey.Load()
	t, err := load(ctx, clients, d.call.first, lasting(*sample))
	if into.addTiming("first ", t); err == nil && d.table != "" {
		t, err = load(ctx, clients, d.call.replaying(from, lastKey.Load()), lasting(*sample/2))
		into.addTiming("replay ", t)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", d.name, err)
	}
	return nil
}

func (b *bench) alternate(ctx context.Context, c *comparison) error {
	url := b.url
	if c.delay > 0 {
		proxy, err := pgproxy.Start(url, c.delay)
		if err != nil {
			return err
		}
		defer proxy.Close()
		url = proxy.URL
	}
	return b.withDesigns(ctx, url, c.clients, func(designs []design) error {
		c.designs = slices.Clone(designs)
		for _, d := range designs {
			c.samples[d.name] = series{}
		}
		for range *rounds {
			for _, d := range designs {
				if err := d.sample(ctx, c.clients, c.samples[d.name]); err != nil {
					return err
				}
			}
			slices.Reverse(designs) // so that drift favours none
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
	table(c.title(), "Design | First/s | Of plain | p50 ms | p99 ms | Replays/s | Of plain | p50 ms | p99 ms")
	for _, d := range c.designs {
		fmt.Print("| ", d.name, " |")
		for _, kind := range []string{"first ", "replay "} {
			if s := c.samples[d.name]; s[kind+"rate"] == nil {
				fmt.Print(" | | | |")
			} else {
				fmt.Printf(" %.0f | %.2f | %.2f | %.2f |", s.median(kind+"rate"), c.share(d.name, kind, cmp.Or(d.base, d.name)), s.median(kind+"p50"), s.median(kind+"p99"))
			}
		}
		fmt.Println()
	}
	if *only != "" {
		return
	}
	fmt.Printf("\nRun is %.2f times the lease design and %.2f times three commits. Do is %.2f times the lease design.\n",
		c.share("Run", "first ", lease), c.share("Run", "first ", threeCommits), c.share("Do", "first ", lease))
}
