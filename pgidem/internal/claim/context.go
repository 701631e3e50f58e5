package claim

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// secretKey has the *record.Key of the request that a context belongs to. Its value opens the request's seal.
type secretKey struct{}

// rowOf returns the row of key, which shows the key unless that is a client's. A handler may well use its client's key for a Do.
func (s *Settings) rowOf(ctx context.Context, key record.Key, fingerprint []byte) record.Row {
	row := key.Row(fingerprint)
	if s.HidesKey || isSecret(ctx, key.Value) {
		row.HideKey()
	}
	return row
}

func isSecret(ctx context.Context, value string) bool {
	secret, _ := Value(ctx, secretKey{}).(*record.Key)
	return secret != nil && secret.Value == value
}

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
