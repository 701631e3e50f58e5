package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"sync"
)

// fakeProvider is a payment API that makes one charge for each Idempotency-Key, and refuses a key that comes with another
// payment. It declines the card "declined", and never answers the first call for the card "slow".
type fakeProvider struct {
	mu       sync.Mutex
	payments map[string]payment
	charges  map[string]charge
}

func (f *fakeProvider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var p payment
	body, _ := io.ReadAll(r.Body) // whole, so that the server notices a client that leaves
	if err := json.Unmarshal(body, &p); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	switch result, first, isNew := f.charge(r.Header.Get("Idempotency-Key"), p); {
	case first != p:
		http.Error(w, "the key was used with other parameters", http.StatusConflict)
	case isNew && p.Card == "slow":
		<-r.Context().Done()
	default:
		_ = json.NewEncoder(w).Encode(result)
	}
}

func (f *fakeProvider) charge(key string, p payment) (result charge, first payment, isNew bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, seen := f.payments[key]; !seen {
		f.payments[key], isNew = p, true
		f.charges[key] = charge{ID: fmt.Sprint("ch_", len(f.payments)), Declined: p.Card == "declined"}
	}
	return f.charges[key], f.payments[key], isNew
}

func (f *fakeProvider) count() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.charges)
}
