package main

import (
	"fmt"
	"net/http"
	"sync"
)

// fakeProvider is a payment API that makes one charge for each Idempotency-Key.
type fakeProvider struct {
	mu      sync.Mutex
	calls   int
	charges map[string]string
}

func (p *fakeProvider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	key := r.Header.Get("Idempotency-Key")
	if key == "" {
		http.Error(w, "no Idempotency-Key", http.StatusBadRequest)
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.calls++; p.charges[key] == "" {
		p.charges[key] = fmt.Sprint("ch_", len(p.charges)+1)
	}
	fmt.Fprint(w, p.charges[key])
}

func (p *fakeProvider) counts() (calls, charges int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.calls, len(p.charges)
}
