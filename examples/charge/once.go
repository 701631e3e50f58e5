package main

import (
	"context"
	"errors"

	"github.com/pgidem/idempotency/pgidem"
)

var errMayBeSent = errors.New("an earlier attempt may have sent it; ask the provider")

// atMostOnce is for a provider that takes no idempotency key. Only the attempt that has run the step may call it.
func atMostOnce[T any](ctx context.Context, send func(context.Context) (T, error)) (result T, err error) {
	first := false
	if _, err := pgidem.Step(ctx, "about to send", func(context.Context) (struct{}, error) {
		first = true
		return struct{}{}, nil
	}); err != nil {
		return result, err
	}
	return pgidem.Call(ctx, "send", func(ctx context.Context, _ string) (T, error) {
		if !first {
			return result, errMayBeSent
		}
		return send(ctx)
	})
}
