//go:build unix

package integration

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/pgidem/idempotency/integration/server"
)

// ledger is what the clients saw.
type ledger struct {
	mu sync.Mutex
	// seen has every key, with the first success that came for it, if any.
	seen      map[string]string
	differing int
	// inFlightByLock leaves out the keys with steps, whose rows also say that they are in flight.
	inFlightByLock int
	tally          counts
	// live has the keys that the load is sending, which any batch may take along.
	live []string
	// ranBy has the way in that ran a key. A result's text does not say whose server that was.
	ranBy map[string]string
	// firstRuns and replays count results, so each item of a batch.
	firstRuns map[string]int
	replays   map[replay]int
	batches   batchCounts
	// refused has the body of each 401, and hooked the line of each hook that an answer vouches for.
	refused, hooked []string
	// unexpected counts the answers behind counts.Other, by way, status and text.
	unexpected map[string]int
}

// counts are of requests, Keys apart. TooNew are the release's answers for a row in a format that it lacks.
type counts struct{ Keys, Answered, Successes, Replays, Refused, InFlight, Unavailable, TooNew, Other, Unanswered int }

// A replay is of a result that one way in stored, by the same or another. of is empty if the
// answer of the first run had not come.
type replay struct{ of, by string }

type batchCounts struct {
	Committed, Items int
	// RanSeveral ran more than one key. RanAndReplayed did some of each.
	RanSeveral, RanAndReplayed int
}

func newLedger() ledger {
	return ledger{
		seen: map[string]string{}, ranBy: map[string]string{},
		firstRuns: map[string]int{}, replays: map[replay]int{}, unexpected: map[string]int{},
	}
}

func (l *ledger) newKey() string { return l.newKeyFor("") }

func (l *ledger) newKeyFor(way string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tally.Keys++
	key := prefixFor(way) + strconv.Itoa(l.tally.Keys)
	l.seen[key] = ""
	return key
}

// enliven makes keys live until the function that it returns is called.
func (l *ledger) enliven(keys []string) (end func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.live = append(l.live, keys...)
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.live = slices.DeleteFunc(l.live, func(key string) bool { return slices.Contains(keys, key) })
	}
}

// someLive returns up to three live keys that can share a batch with own.
func (l *ledger) someLive(own string) []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	keys := map[string]bool{}
	for range min(3, len(l.live)) {
		if key := anyOf(l.live); key != own && prefixOf(key) == "" {
			keys[key] = true
		}
	}
	return slices.Collect(maps.Keys(keys))
}

// enter records an attempt. items are the X-Item headers of a batch.
func (l *ledger) enter(key, way string, got answer, body string, items []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case got.Status == 0:
		l.tally.Unanswered++
		return
	case got.Status == http.StatusCreated:
		l.tally.Successes++
		if got.Replayed {
			l.tally.Replays++
		}
		if isExisting(way) && !got.Replayed {
			l.hooked = append(l.hooked, key+" "+body)
		}
		before := l.firstRuns[way]
		l.enterResult(key, way, got.Replayed, body)
		for _, item := range items {
			fields := strings.SplitN(item, " ", 3)
			l.enterResult(fields[0], way, fields[1] == "true", fields[2])
		}
		if isBatch(way) {
			l.batches.add(len(items)+1, l.firstRuns[way]-before)
		}
	case got.Status == http.StatusUnauthorized && isExisting(way):
		l.tally.Refused++
		l.refused, l.hooked = append(l.refused, body), append(l.hooked, server.Refusal+" "+body)
	case got.Status == http.StatusConflict && strings.Contains(body, "idempotency_key_in_flight"):
		l.tally.InFlight++
		if !hasSteps(way) {
			l.inFlightByLock++
		}
	case got.Status == http.StatusServiceUnavailable:
		l.tally.Unavailable++
	case got.Status == http.StatusInternalServerError && isReleased(way) && (isRPC(way) || strings.Contains(body, "unknown to this version")):
		l.tally.TooNew++ // an interceptor does not show the cause
	default:
		l.tally.Other++
		l.unexpected[fmt.Sprintf("%s: %d %s", way, got.Status, strings.TrimSpace(body))]++
	}
	l.tally.Answered++
}

func (l *ledger) enterResult(key, way string, replayed bool, body string) {
	if l.seen[key] == "" {
		l.seen[key] = body
	} else if l.seen[key] != body {
		l.differing++
	}
	if replayed {
		l.replays[replay{l.ranBy[key], way}]++
	} else {
		l.ranBy[key] = way
		l.firstRuns[way]++
	}
}

func (c *batchCounts) add(items, ran int) {
	c.Committed++
	c.Items += items
	if ran > 1 {
		c.RanSeveral++
	}
	if 0 < ran && ran < items {
		c.RanAndReplayed++
	}
}

func (l *ledger) counts() counts {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.tally
}
