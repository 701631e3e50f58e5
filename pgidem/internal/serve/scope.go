package serve

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// singleTenantKey has an *atomic.Bool, which SingleTenant sets.
type singleTenantKey struct{}

// SingleTenant tells the call of Scope that ctx comes from that the empty scope is meant.
func SingleTenant(ctx context.Context) {
	if meant, ok := ctx.Value(singleTenantKey{}).(*atomic.Bool); ok {
		meant.Store(true)
	}
}

// Scope asks a Config.Scope, and checks its answer. An empty scope is most often a caller
// who has not been authenticated yet. It harms only a request that has a key.
func Scope(ctx context.Context, hasKey bool, ask func(context.Context) (string, error)) (string, error) {
	var meant atomic.Bool
	scope, err := ask(context.WithValue(ctx, singleTenantKey{}, &meant))
	if err == nil {
		err = record.CheckScope(scope)
	}
	if err == nil && scope == "" && hasKey && !meant.Load() {
		err = errors.New("the scope is empty, so callers would get each other's responses; " +
			"put authentication first or, where all callers may share their keys, return what SingleTenant does")
	}
	if err != nil {
		return "", fmt.Errorf("Config.Scope: %w", err)
	}
	return scope, nil
}

// CheckInnerScope is for a middleware or an interceptor inside r's. A replay of r's key skips
// the inner one, so its scope must not tell apart callers whom r's does not. r may be nil.
// It returns the inner scope, which it asks for only if an outer one has found a key.
func (r *Request) CheckInnerScope(ctx context.Context, ask func(context.Context) (string, error)) (string, error) {
	for r != nil && r.Key.Value == "" {
		r = r.outer
	}
	if r == nil {
		return "", nil
	}
	scope, err := Scope(ctx, true, ask)
	if err == nil && scope != "" && scope != r.Key.Scope {
		return "", errors.New("Config.Scope differs from that of an outer middleware or interceptor, which would replay the response " +
			"to all callers in its own scope; give both the same Scope, or leave this route out of the outer one")
	}
	return scope, err
}
