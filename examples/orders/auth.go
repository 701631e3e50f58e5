package main

import (
	"context"
	"errors"
	"net/http"
	"strings"
)

// tenants stands in for a real store of tokens.
var tenants = map[string]string{"acme-token": "acme", "globex-token": "globex"}

type tenantKey struct{}

func authenticate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		tenant, known := tenants[token]
		if !known || !strings.EqualFold(scheme, "Bearer") {
			w.Header().Set("WWW-Authenticate", "Bearer")
			reject(w, r, http.StatusUnauthorized, "Send a valid bearer token.")
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), tenantKey{}, tenant)))
	})
}

func tenantOf(ctx context.Context) string {
	tenant, _ := ctx.Value(tenantKey{}).(string)
	return tenant
}

// scope fails on a route that lacks authenticate, rather than letting its callers
// share the empty scope.
func scope(r *http.Request) (string, error) {
	if tenant := tenantOf(r.Context()); tenant != "" {
		return tenant, nil
	}
	return "", errors.New("the request is not authenticated")
}
