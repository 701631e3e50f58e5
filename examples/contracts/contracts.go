// Package contracts has a Config for each contract in docs/contracts.md. Copy this file,
// and delete the recipes that you do not need.
package contracts

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// An ID returns an id that your authentication has found, such as that of the caller's account or API credential.
// It is stored as plain text, so it must not be the credential's secret.
type ID = func(*http.Request) (string, error)

// PerEndpoint covers POST only. A key belongs to a workspace and an endpoint, and is any text of up to 255 bytes.
// Errors are {"error":{"type":…,"code":…,"message":…}}.
func PerEndpoint(workspace ID) idemhttp.Config {
	return idemhttp.Config{
		Scope:        workspace,
		Methods:      []string{"POST"},
		Key:          OpaqueKey,
		MaxKeyBytes:  255,
		ReplayHeader: "Idempotent-Replay",
		WriteProblem: func(w http.ResponseWriter, _ *http.Request, p idemhttp.Problem) {
			kind := strings.ReplaceAll(strings.ToLower(http.StatusText(p.Status)), " ", "_")
			writeJSON(w, p.Status, envelope{apiError{Type: kind, Code: p.Code, Message: p.Detail}})
		},
	}
}

// PerCredential replays a key's first response whatever the request, even on another endpoint.
// A key belongs to a merchant and an API credential.
func PerCredential(merchant, credential ID) idemhttp.Config {
	return idemhttp.Config{
		Scope:       both(merchant, credential),
		Key:         OpaqueKey,
		Operation:   anyEndpoint,
		Fingerprint: idemhttp.NoFingerprint,
	}
}

// Serialised covers POST only. A duplicate waits for the attempt in flight, and then replays it.
// Another request with the key gets a 409, on any endpoint.
func Serialised(organisation ID) idemhttp.Config {
	return idemhttp.Config{
		Scope:       organisation,
		Methods:     []string{"POST"},
		Key:         OpaqueKey,
		Operation:   anyEndpoint,
		Fingerprint: withPath,
		Options:     []pgidem.Option{pgidem.WithWait(30 * time.Second)},
	}
}

// PerOperation covers POST only. A key belongs to an organisation and a path, and replays whatever the body.
//
// Do not use r.Pattern as the Operation. On "POST /v1/{entityType}", a key sent to /v1/contacts would
// replay the answer of /v1/accounts.
func PerOperation(organisation ID) idemhttp.Config {
	return idemhttp.Config{
		Scope:       organisation,
		Methods:     []string{"POST"},
		Key:         OpaqueKey,
		Fingerprint: idemhttp.NoFingerprint,
		WriteProblem: func(w http.ResponseWriter, _ *http.Request, p idemhttp.Problem) {
			kind := map[int]string{400: "bad_request", 409: "idempotency_conflict"}[p.Status]
			writeJSON(w, p.Status, apiError{Type: kind, Message: p.Detail})
		},
	}
}

// WholeRequest takes a key of any length, which belongs to an organisation and an API credential. Another method,
// path or body byte is a conflict. Bodies over 1 MB use lock-only mode.
func WholeRequest(organisation, credential ID) idemhttp.Config {
	return idemhttp.Config{
		Scope: both(organisation, credential),
		Key: func(r *http.Request) (string, error) {
			key, err := OpaqueKey(r)
			if utf8.RuneCountInString(key) > 255 { // the most that pgidem takes
				key = fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(key)))
			}
			return key, err
		},
		Operation: anyEndpoint,
		Fingerprint: func(r *http.Request) ([]byte, error) {
			body, err := io.ReadAll(r.Body) // stops soon after LockOnlyBytes
			return fmt.Appendf(nil, "%s %s\n%s", r.Method, r.URL.RequestURI(), body), err
		},
		LockOnlyBytes: 1_000_000,
		WriteProblem: func(w http.ResponseWriter, _ *http.Request, p idemhttp.Problem) {
			switch p.Code {
			case idemhttp.CodeKeyReused:
				p.Code = "idempotency_conflict"
			case idemhttp.CodeKeyInFlight:
				p.Code = "idempotency_in_flight"
			default:
			}
			writeJSON(w, p.Status, envelope{apiError{Code: p.Code, Message: p.Detail}})
		},
	}
}

// IETFDraft covers POST and PATCH, and requires a key. Another request with the key gets a 422, on any endpoint.
func IETFDraft(client ID) idemhttp.Config {
	return idemhttp.Config{
		Scope:      client,
		Methods:    []string{"POST", "PATCH"},
		RequireKey: true,
		Operation:  anyEndpoint,
		Fingerprint: func(r *http.Request) ([]byte, error) {
			fingerprint, err := idemhttp.DefaultFingerprint(r)
			return fmt.Appendf(nil, "%s %s %s", r.Method, r.URL.EscapedPath(), fingerprint), err
		},
		WriteProblem: func(w http.ResponseWriter, r *http.Request, p idemhttp.Problem) {
			if p.Code == idemhttp.CodeKeyReused {
				p.Status = http.StatusUnprocessableEntity
			}
			idemhttp.WriteProblem(w, r, p)
		},
	}
}

// RememberedFailures covers POST only. A handler's 4xx or 5xx is stored and replayed, while its writes are rolled back.
// A failure that follows a deadlock, or another passing fault of the database, becomes a 503 instead.
//
// Errors have the shape and the codes that Stripe's SDKs read. Give your handlers' errors that shape too:
// stripe-node takes any JSON with no "error" member for a success, whatever the status.
func RememberedFailures(account ID) idemhttp.Config {
	return idemhttp.Config{
		Scope:       account,
		Methods:     []string{"POST"},
		Operation:   anyEndpoint,
		Fingerprint: withPath,
		Fate: func(status int) idemhttp.Fate {
			if status >= 400 {
				return idemhttp.RollBackAndStore
			}
			return idemhttp.Commit
		},
		WriteProblem: func(w http.ResponseWriter, _ *http.Request, p idemhttp.Problem) {
			kind := "invalid_request_error"
			switch {
			case p.Code == idemhttp.CodeKeyReused:
				kind, p.Status = "idempotency_error", http.StatusBadRequest
			case p.Code == idemhttp.CodeKeyInFlight:
				p.Code = "idempotency_key_in_use"
			case p.Status >= 500:
				kind = "api_error"
			}
			writeJSON(w, p.Status, envelope{apiError{Type: kind, Code: p.Code, Message: p.Detail}})
		},
	}
}

// OpaqueKey is a Config.Key that takes the header as it is, where the default gives quotes and commas a meaning.
// Adding it to a running service changes the keys that clients quote, as in "q", and those that a proxy has folded, as in q, q.
func OpaqueKey(r *http.Request) (string, error) {
	key := r.Header.Get("Idempotency-Key")
	for _, line := range r.Header.Values("Idempotency-Key") {
		if line == "" || line != key {
			return "", errors.New("it is empty, or was sent twice with different keys")
		}
	}
	return key, nil
}

// both makes one scope of two ids. The quotes keep them from running together.
func both(first, second ID) ID {
	return func(r *http.Request) (string, error) {
		a, err := first(r)
		if a == "" || err != nil { // the middleware refuses an empty scope, which all callers would share
			return "", err
		}
		b, err := second(r)
		return fmt.Sprintf("%q %q", a, b), err
	}
}

// anyEndpoint makes one key span all endpoints.
func anyEndpoint(*http.Request) string { return "" }

// withPath makes another endpoint count as another request.
func withPath(r *http.Request) ([]byte, error) {
	fingerprint, err := idemhttp.DefaultFingerprint(r)
	return fmt.Appendf(nil, "%s %s", r.URL.EscapedPath(), fingerprint), err
}

type apiError struct {
	Type    string        `json:"type,omitempty"`
	Code    idemhttp.Code `json:"code,omitempty"`
	Message string        `json:"message"`
}

type envelope struct {
	Error apiError `json:"error"`
}

func writeJSON[T apiError | envelope](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}
