package serial

import (
	"context"
	"time"
)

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
