package shop

import (
	"context"
	"errors"
	"net/http"
	"strings"
)

// tenants stands in for a real store of tokens.
var tenants = map[string]string{"acme-token": "acme", "globex-token": "globex"}

type tenantKey struct{}

// Authenticate lets through the requests that have a tenant's bearer token.
func Authenticate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		tenant, known := tenants[token]
		if !known || !strings.EqualFold(scheme, "Bearer") {
			w.Header().Set("WWW-Authenticate", "Bearer")
			reject(w, http.StatusUnauthorized, "Send a valid bearer token.")
			return
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), tenantKey{}, tenant)))
	})
}

func tenantOf(ctx context.Context) string {
	tenant, _ := ctx.Value(tenantKey{}).(string)
	return tenant
}

// Tenant says whose request it is. It fails on a route that lacks Authenticate, rather
// than taking all callers there for one.
func Tenant(r *http.Request) (string, error) {
	if tenant := tenantOf(r.Context()); tenant != "" {
		return tenant, nil
	}
	return "", errors.New("the request is not authenticated")
}
