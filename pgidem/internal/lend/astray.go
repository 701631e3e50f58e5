package lend

import (
	"context"
	"sync/atomic"
)

// A Witness is told of each statement of one call or transaction that has gone to the pool.
// It is nil outside idemtest.Check, unless the request has a transaction pending.
type Witness func(sql string, args []any)

// Saw tells w, unless that is nil.
func (w Witness) Saw(sql string, args []any) {
	if w != nil {
		w(sql, args)
	}
}

// lookout belongs to the process, since the calls that it is for have no context to carry it.
var lookout atomic.Pointer[func(Pool) Witness]

// SetLookout has Astray ask find, in the goroutine of the call.
func SetLookout(find func(Pool) Witness) { lookout.Store(&find) }

// Astray returns the Witness, if any, of a call that a stand-in sends to its pool. There is none
// for a context that has been detached. P keeps the pool off the heap when there is no lookout.
func Astray[P Pool](ctx context.Context, pool P) Witness {
	var checker Witness
	if find := lookout.Load(); find != nil && !Decided(ctx) {
		checker = (*find)(pool)
	}
	pending := pendingOn(ctx, pool)
	if pending == nil {
		return checker
	}
	return func(sql string, args []any) {
		pending.saw(sql)
		checker.Saw(sql, args)
	}
}
