package idemhttp

import (
	"bytes"
	"crypto/sha256"
	"io"
	"mime"
	"net/http"
	"net/url"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/digest"
	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

// A fingerprint starts with how its body was read, so that no two ways collide.
const (
	byBytes = 'b'
	byParts = 'p'
	byJSON  = 'j'
	byForm  = 'f'
)

// The SHA-256 of no bytes.
var emptyDigest = sha256.Sum256(nil)

// DefaultFingerprint covers the query, in any order of distinct names, and the exact
// bytes of the body. It consumes r.Body.
//
// A multipart body counts by the headers, contents and order of its parts, because
// clients pick a new boundary for each retry. It counts by its exact bytes if it does
// not parse, has over 1,000 parts, or has a part with over about 64 KiB of headers.
func DefaultFingerprint(r *http.Request) ([]byte, error) {
	return fingerprintStream(r, bodyOf(r))
}

// CanonicalJSON is [DefaultFingerprint], except that a JSON body counts by its value,
// whatever the spacing, the escapes and the order of members. Numbers count as they are
// written, so 1 and 1.0 differ. It ignores Content-Type, so use it only where handlers
// read such a body as JSON.
//
// JSON counts by its exact bytes if it is over 1 MiB or 100 levels deep, or if parsers
// may disagree on it: when it has a byte-order mark, text that is not valid Unicode,
// U+FFFD, or names in one object that are equal but for case.
func CanonicalJSON(r *http.Request) ([]byte, error) {
	return fingerprintParsed(r, byJSON, digest.JSON)
}

// CanonicalForm is [DefaultFingerprint], except that a body of the type
// application/x-www-form-urlencoded counts by its fields, whatever the escapes and the
// order of distinct names. The values of one name count in their order.
//
// A form counts by its exact bytes if it is over 1 MiB, if [url.ParseQuery] refuses it,
// if it is JSON under the wrong type, or if it has a name like items[][id], where the
// order of names has a meaning.
func CanonicalForm(r *http.Request) ([]byte, error) {
	mediaType, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";")
	if !strings.EqualFold(strings.TrimSpace(mediaType), "application/x-www-form-urlencoded") {
		return DefaultFingerprint(r)
	}
	return fingerprintParsed(r, byForm, digest.Form)
}

func fingerprintParsed(r *http.Request, how byte, parse func([]byte) ([]byte, bool)) ([]byte, error) {
	body := bodyOf(r)
	start, err := io.ReadAll(io.LimitReader(body, digest.MaxBytes+1))
	if err != nil {
		return nil, err
	}
	if sum, ok := parse(start); ok {
		return withQuery(r, how, sum), nil
	}
	return fingerprintStream(r, io.MultiReader(bytes.NewReader(start), body))
}

// NoFingerprint makes all requests alike: a used key replays its first response
// whatever it comes with.
func NoFingerprint(*http.Request) ([]byte, error) { return nil, nil }

func bodyOf(r *http.Request) io.Reader {
	if r.Body == nil {
		return http.NoBody
	}
	return r.Body
}

func fingerprintStream(r *http.Request, body io.Reader) ([]byte, error) {
	exact := sha256.New()
	var parts, boundary []byte
	if mediaType, params := multipartType(r); params["boundary"] != "" {
		boundary = []byte(params["boundary"])
		parts = digest.Parts(mediaType, params, io.TeeReader(body, exact))
	}
	if err := spool.Pour(exact, body); err != nil {
		return nil, err
	}
	if parts != nil {
		return withQuery(r, byParts, parts), nil
	}
	sum := exact.Sum(nil)
	if bytes.Equal(sum, emptyDigest[:]) && (spool.StateOf(r, r.Body, 0) == spool.Consumed || len(r.PostForm) > 0 || r.MultipartForm != nil) {
		return nil, spool.ErrConsumed
	}
	// The same bytes under another boundary are other parts.
	return withQuery(r, byBytes, append(sum, boundary...)), nil
}

func multipartType(r *http.Request) (mediaType string, params map[string]string) {
	const prefix = "multipart/"
	contentType := r.Header.Get("Content-Type")
	if len(contentType) < len(prefix) || !strings.EqualFold(contentType[:len(prefix)], prefix) {
		return "", nil
	}
	mediaType, params, _ = mime.ParseMediaType(contentType) // no params after an error
	return mediaType, params
}

func withQuery(r *http.Request, how byte, body []byte) []byte {
	query := r.URL.RawQuery
	// ParseQuery drops the pairs that it cannot read, so such a query stays as it is.
	if values, err := url.ParseQuery(query); err == nil {
		query = values.Encode()
	}
	return append(digest.AppendString([]byte{how}, query), body...)
}
