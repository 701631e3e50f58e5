package serial

import (
	"context"
	"fmt"
	"time"
)

// ErrEndHeldUp is ErrStuck for a call that comes after fn has returned.
var ErrEndHeldUp = fmt.Errorf("pgidem: a call has waited %v for its attempt to end, and may be what holds up that end, "+
	"as from a codec or the source of a copy; make the call before fn returns", Timeout)

// Await waits until done is closed. After Timeout it returns timedOut, unless that is nil.
func Await(ctx context.Context, done <-chan struct{}, timedOut error) error {
	if IsClosed(done) {
		return nil
	}
	var timeout <-chan time.Time
	if timedOut != nil {
		timeout = time.After(Timeout)
	}
	select {
	case <-done:
		return nil
	case <-timeout:
		return timedOut
	case <-ctx.Done():
		return ctx.Err()
	}
}

// IsClosed does not wait.
func IsClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
