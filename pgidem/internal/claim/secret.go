package claim

import (
	"context"

	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// secretKey has the *record.Key of the request that a context belongs to. Its value opens the request's seal.
type secretKey struct{}

// rowOf returns the row of key, which shows the key unless that is a client's. A handler may well use its client's key for a Do.
func (c *call[T]) rowOf(ctx context.Context, key record.Key, fingerprint []byte) record.Row {
	row := key.Row(fingerprint)
	if c.HidesKey || isSecret(ctx, key.Value) {
		row.HideKey()
	}
	return row
}

func isSecret(ctx context.Context, value string) bool {
	secret, _ := session.Value(ctx, secretKey{}).(*record.Key)
	return secret != nil && secret.Value == value
}
