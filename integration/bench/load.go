package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgidem/idempotency/pgidem"
)

// Keys are numbered, and spread over 100 tenants.
var lastKey atomic.Int64

func keyNumber(n int64) pgidem.Key {
	return pgidem.Key{Scope: "tenant-" + strconv.FormatInt(n%100, 10), Operation: "POST /orders", Value: fmt.Sprintf("%036d", n)}
}

// A request is a call with its key chosen, and its outcome checked.
type request func(context.Context) error

func (c call) expect(ctx context.Context, n int64, replay bool) error {
	replayed, err := c(ctx, keyNumber(n))
	if err == nil && replayed != replay {
		return fmt.Errorf("key %d: replayed is %v", n, replayed)
	}
	return err
}

func (c call) first(ctx context.Context) error { return c.expect(ctx, lastKey.Add(1), false) }

// replaying replays the keys after from, up to to.
func (c call) replaying(from, to int64) request {
	return func(ctx context.Context) error { return c.expect(ctx, to-rand.N(to-from), true) }
}

// A timing is what one load measured.
type timing struct {
	requests int
	// rate is per second, and the percentiles are in milliseconds.
	rate, p50, p99 float64
	// idle is a part of ticks, which count the time of all the machine's CPUs.
	idle, ticks float64
}

func lasting(d time.Duration) func() bool {
	end := time.Now().Add(d)
	return func() bool { return time.Now().Before(end) }
}

// load has each client send requests, one at a time, for as long as more is true.
func load(ctx context.Context, clients int, send request, more func() bool) (timing, error) {
	var group errgroup.Group
	idleBefore, ticksBefore := cpuTicks()
	each, start := make([][]time.Duration, clients), time.Now()
	for i := range each {
		group.Go(func() error {
			for first := true; first || more(); first = false {
				sent := time.Now()
				if err := send(ctx); err != nil {
					return err
				}
				each[i] = append(each[i], time.Since(sent))
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return timing{}, err
	}
	elapsed, all := time.Since(start), slices.Concat(each...)
	idle, ticks := cpuTicks()
	slices.Sort(all)
	n := len(all)
	return timing{n, float64(n) / elapsed.Seconds(), all[n/2].Seconds() * 1000, all[n*99/100].Seconds() * 1000, idle - idleBefore, ticks - ticksBefore}, nil
}

// series holds the samples of each figure.
type series map[string][]float64

func (s series) add(figure string, value float64) { s[figure] = append(s[figure], value) }

func (s series) addTiming(prefix string, t timing) {
	s.add(prefix+"rate", t.rate)
	s.add(prefix+"p50", t.p50)
	s.add(prefix+"p99", t.p99)
	s.add(prefix+"idle ticks", t.idle)
	s.add(prefix+"ticks", t.ticks)
}

func (s series) sum(figure string) (total float64) {
	for _, value := range s[figure] {
		total += value
	}
	return total
}

// medianRatio pairs samples of the same round, which the machine's drift affects alike.
func medianRatio(over, under []float64) float64 {
	ratios := series{}
	for i := range min(len(over), len(under)) {
		ratios.add("", over[i]/under[i])
	}
	return ratios.median("")
}

func (s series) median(figure string) float64 {
	sorted := slices.Sorted(slices.Values(s[figure]))
	if len(sorted) == 0 {
		return 0
	}
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}
