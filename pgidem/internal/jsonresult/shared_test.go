package jsonresult

import (
	"encoding/json"
	"sync"
	"testing"
	"time"
)

// A tally is shared between requests, and guards itself.
type tally struct {
	mu     sync.Mutex
	Counts map[int]int
}

func (t *tally) MarshalJSON() ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return json.Marshal(t.Counts)
}

func (t *tally) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &t.Counts) }

// meanwhile calls write over and over until the test ends.
func meanwhile(t *testing.T, write func(int)) {
	t.Helper()
	ctx := t.Context()
	go func() {
		for i := 0; ctx.Err() == nil; i++ {
			write(i)
		}
	}()
}

func promptly(t *testing.T, store func() string) {
	t.Helper()
	done := make(chan string, 1)
	go func() { done <- store() }()
	select {
	case lost := <-done:
		if lost != "" {
			t.Error(lost)
		}
	case <-time.After(20 * time.Second):
		t.Fatal("the result is still being compared")
	}
}

// A copy of a held lock is never released, and a copy of a free one guards nothing.
func TestMarshalerWithALock(t *testing.T) {
	t.Parallel()
	shared := &tally{Counts: map[int]int{}}
	meanwhile(t, func(i int) {
		shared.mu.Lock()
		defer shared.mu.Unlock()
		shared.Counts[i%10] = i
	})
	for range 100 {
		promptly(t, func() string { return stored(t, map[string]any{"stats": shared}) })
		promptly(t, func() string { return stored(t, shared) })
	}
}

// A currency is stored as its code. Own is left out, and Rates is looked up again.
type currency struct {
	Code       string
	Own, Rates map[int]int
}

var rates = map[int]int{}

func (c currency) MarshalText() ([]byte, error) { return []byte(c.Code), nil }

func (c *currency) UnmarshalText(text []byte) error {
	c.Code, c.Rates = string(text), rates
	return nil
}

func TestExportedSharedStateIsNotRead(t *testing.T) {
	t.Parallel()
	meanwhile(t, func(i int) { rates[i%1000] = i })
	for range 2000 {
		keeps(t, currency{Code: "EUR", Own: rates})
		keeps(t, currency{Code: "EUR", Rates: rates})
	}
}

// A lattice has as many nodes as its height, and 2^height paths.
type lattice struct{ Top *node }

func latticeOf(height int) (l lattice) {
	for range height {
		l.Top = &node{Left: l.Top, Right: l.Top}
	}
	return l
}

func (l lattice) MarshalJSON() ([]byte, error) {
	height := 0
	for n := l.Top; n != nil; n = n.Left {
		height++
	}
	return json.Marshal(height)
}

func (l *lattice) UnmarshalJSON(data []byte) error {
	var height int
	err := json.Unmarshal(data, &height)
	*l = latticeOf(height)
	return err
}

func TestSharedNodesAreVisitedOnce(t *testing.T) {
	t.Parallel()
	promptly(t, func() string { return stored(t, latticeOf(40)) })
}

// A gauge has a lock and no unmarshaler. A session has a lock and no methods.
type (
	gauge struct {
		mu sync.Mutex
		N  int
	}
	session struct {
		mu   sync.Mutex
		Name string
		uses map[int]int `json:"-"`
	}
)

func (g *gauge) MarshalJSON() ([]byte, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return json.Marshal(map[string]int{"N": g.N})
}

func TestGuardedFieldsAreNotRead(t *testing.T) {
	t.Parallel()
	g, s := &gauge{}, &session{Name: "a", uses: map[int]int{}}
	meanwhile(t, func(i int) {
		g.mu.Lock()
		g.N = i
		g.mu.Unlock()
		s.mu.Lock()
		s.uses[i%10] = i
		s.mu.Unlock()
	})
	for range 100 {
		keeps(t, g)
		keeps(t, s)
	}
}
