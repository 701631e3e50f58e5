// Package perpool keeps state beside a pool of the user's, for as long as that exists.
package perpool

import (
	"runtime"
	"sync"
	"weak"
)

// A Map has a V for each pool. A V must not refer to its pool, or neither is ever freed.
type Map[V any] struct{ values sync.Map }

// Get returns the V of pool, which starts as zero.
func Get[V, P any](m *Map[V], pool *P) *V {
	key := weak.Make(pool)
	value, found := m.values.Load(key)
	if !found {
		if value, found = m.values.LoadOrStore(key, new(V)); !found {
			runtime.AddCleanup(pool, func(key weak.Pointer[P]) { m.values.Delete(key) }, key)
		}
	}
	return value.(*V)
}
