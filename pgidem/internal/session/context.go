package session

import "context"

// frameworkKey is pgidem.ContextKey, which this layer cannot import.
const frameworkKey = "pgidem.context"

// Value is ctx.Value, but also looks in the context that a framework keeps under pgidem.ContextKey.
func Value[K comparable](ctx context.Context, key K) any {
	if value := ctx.Value(key); value != nil {
		return value
	}
	if kept, ok := ctx.Value(frameworkKey).(context.Context); ok {
		return kept.Value(key)
	}
	return nil
}
