package serve

import (
	"context"
	"reflect"
	"sync"
)

// A spy is a context that notes the values which it is asked for. Only those can have made a
// difference to what a pool's hooks, its driver or a tracer did with it.
type spy struct {
	context.Context
	mu    sync.Mutex
	asked []entry
}

type entry struct{ key, value any }

func (s *spy) Value(key any) any {
	value := s.Context.Value(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked = append(s.asked, entry{key, value})
	return value
}

// standsFor reports whether other would have given the same answers so far.
func (s *spy) standsFor(other context.Context) bool {
	s.mu.Lock()
	asked := s.asked
	s.mu.Unlock()
	for _, e := range asked {
		if e.value != nil && !reflect.ValueOf(e.value).Comparable() || e.value != other.Value(e.key) {
			return false
		}
	}
	return true
}
