package recipes

import (
	"net/http"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// webhook returns an endpoint that handles each event once. verify checks a delivery's signature.
func webhook(pool *pgxpool.Pool, verify func(http.Handler) http.Handler, handle http.Handler) (http.Handler, error) {
	once, err := idemhttp.Middleware(pool, idemhttp.Config{
		Scope:       idemhttp.SingleTenant, // one sender for each path
		KeyHeader:   "Webhook-Id",
		RequireKey:  true,
		Fingerprint: idemhttp.NoFingerprint,
		Options:     []pgidem.Option{pgidem.WithTTL(30 * 24 * time.Hour)},
	})
	if err != nil {
		return nil, err
	}
	return verify(once(handle)), nil
}
