package spool

import (
	"context"
	"fmt"
	"sync"

	"github.com/pgidem/idempotency/pgidem/internal/fault"
)

// A Room bounds the bodies that are whole in memory for one short step, such as being sent to
// Postgres. No client can draw that step out, so the others wait rather than fail.
type Room struct {
	mu   sync.Mutex
	used int64
	// freed is set while someone waits, and is closed when a body leaves.
	freed chan struct{}
}

// Enter waits until size fits within limit, or the room is empty.
func (r *Room) Enter(ctx context.Context, size, limit int64) (leave func(), err error) {
	for freed := r.take(size, limit); freed != nil; freed = r.take(size, limit) {
		select {
		case <-freed:
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: other large ones have the memory; see Config.TotalMemoryBytes: %w", fault.ErrNoRoom, ctx.Err())
		}
	}
	return func() { r.free(size) }, nil
}

// take returns nil if it has taken size, and otherwise what to wait for.
func (r *Room) take(size, limit int64) <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.used == 0 || r.used+size <= limit {
		r.used += size
		return nil
	}
	if r.freed == nil {
		r.freed = make(chan struct{})
	}
	return r.freed
}

func (r *Room) free(size int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.used -= size
	if r.freed != nil {
		close(r.freed)
		r.freed = nil
	}
}
