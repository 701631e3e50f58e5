package testdb

import (
	"errors"
	"sync"
)

// ErrOtherParameters is a Provider's answer to a key that it has seen with another order.
var ErrOtherParameters = errors.New("the provider has seen this key with other parameters")

// A Provider is a payment provider that honours idempotency keys.
type Provider struct {
	mu    sync.Mutex
	calls int
	// orders has the order of each charge, and charges the number of each key's.
	orders  []int64
	charges map[string]int
}

// Charge returns the number of the key's charge, counted from 1.
func (p *Provider) Charge(key string, order int64) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.calls++
	if p.charges == nil {
		p.charges = map[string]int{}
	}
	if p.charges[key] == 0 {
		p.orders = append(p.orders, order)
		p.charges[key] = len(p.orders)
	}
	if p.orders[p.charges[key]-1] != order {
		return 0, ErrOtherParameters
	}
	return p.charges[key], nil
}

// Seen returns how often Charge was called, and the order of each charge.
func (p *Provider) Seen() (calls int, orders []int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.calls, append([]int64(nil), p.orders...)
}
