package recipes

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"net/http"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func sign(id, body string) string {
	mac := hmac.New(sha256.New, []byte("the sender's secret"))
	mac.Write([]byte(id + "." + body))
	return hex.EncodeToString(mac.Sum(nil))
}

// verify stands for the check in a sender's SDK.
func verify(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<20))
		if err != nil || !hmac.Equal([]byte(r.Header.Get("Webhook-Signature")), []byte(sign(r.Header.Get("Webhook-Id"), string(body)))) {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		next.ServeHTTP(w, r)
	})
}

// receive makes an order of an event's body.
func (s *shop) receive() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err == nil {
			_, err = s.order(r.Context(), string(body))
		}
		if err != nil {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusNoContent)
	})
}

func (s *shop) serveWebhook() poster {
	endpoint, err := webhook(s.pool, verify, s.receive())
	testdb.Must(s, err)
	return s.serve(endpoint)
}

func (post poster) deliver(id, body string) reply {
	return post(body, "Webhook-Id", id, "Webhook-Signature", sign(id, body))
}

func (post poster) deliverMissigned(id string) reply {
	return post("try 1", "Webhook-Id", id, "Webhook-Signature", sign(id, "another body"))
}

var acknowledged = reply{Status: 204}

func TestWebhook(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	post := s.serveWebhook()
	inFlight := reply{Status: 409, Body: "idempotency_key_in_flight", RetryAfter: "1"}

	finish := s.hold(func() reply { return post.deliver("e", "try 1") })
	s.is("beside an attempt that will fail", post.deliver("e", "try 2"), inFlight)
	s.is("that attempt", finish(errSoldOut), reply{Status: 500})
	testdb.Rows(t, s.pool, 0, 0)

	finish = s.hold(func() reply { return post.deliver("e", "try 3") })
	s.is("beside an attempt that will succeed", post.deliver("e", "try 4"), inFlight)
	s.is("that attempt", finish(nil), acknowledged)
	s.is("once done", post.deliver("e", "try 5"), acknowledged.replayed())
	testdb.Equal(t, "orders", testdb.Value[[]string](t, s.pool, "SELECT array_agg(item) FROM orders"), []string{"try 3"})
	testdb.Equal(t, "kept for 30 days", testdb.Value[bool](t, s.pool, "SELECT expires_at >= created_at + '720 hours' FROM pgidem.keys"), true)

	s.is("no id", post("try 1", "Webhook-Signature", sign("", "try 1")), reply{Status: 400, Body: "idempotency_key_missing"})
	s.is("another event", post.deliver("f", "try 3"), acknowledged)
	testdb.Rows(t, s.pool, 2, 2)
}

func TestWebhookChecksTheSignatureFirst(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	post := s.serveWebhook()
	s.is("a new id", post.deliverMissigned("e"), reply{Status: 401})
	testdb.Equal(t, "connections taken", s.pool.Stat().AcquireCount(), 0)
	s.is("the real delivery", post.deliver("e", "try 1"), acknowledged)
	s.is("an id that is done", post.deliverMissigned("e"), reply{Status: 401})

	once := s.middleware(idemhttp.Config{KeyHeader: "Webhook-Id", Fingerprint: idemhttp.NoFingerprint})
	s.is("with the check inside", s.serve(once(verify(s.receive()))).deliverMissigned("e"), acknowledged.replayed())
}

func TestWebhookWithoutTheRecipe(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	post := s.serve(verify(s.middleware(idemhttp.Config{KeyHeader: "Webhook-Id"})(s.receive())))
	s.is("the first", post.deliver("e", "try 1"), acknowledged)
	s.is("a changed body", post.deliver("e", "try 2"), reply{Status: 409, Body: "idempotency_key_reused"})
}
