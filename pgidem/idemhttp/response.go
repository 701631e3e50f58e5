package idemhttp

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

// A Response is the result of an fn that is used with a [Helper], and what [pgidem.Lookup]
// reads of the middleware's keys.
type Response struct {
	// Status is 200 if zero.
	Status int
	// Header is sent whole the first time. Set-Cookie and hop-by-hop headers are not
	// stored, so a replay lacks them.
	Header http.Header
	Body   []byte

	// added holds values that go after those of outer middleware.
	added http.Header
	// trailer is keyed as the handler keyed it, with or without http.TrailerPrefix.
	trailer http.Header
	// negotiated is true in a stored response whose request accepted gzip.
	negotiated bool
	// sentTo is Request.sentTo in a stored response.
	sentTo string
	// aside, if set, has the body while it is sent.
	aside *spool.Buffer
}

func (resp Response) open() io.Reader {
	if resp.aside != nil {
		return resp.aside.Open()
	}
	return bytes.NewReader(resp.Body)
}

// check finds what net/http would only object to after the commit.
func (resp Response) check(method string, limit int64) error {
	status, length := cmp.Or(resp.Status, http.StatusOK), resp.Header.Get("Content-Length")
	switch {
	case status < http.StatusOK || status > 999:
		return fmt.Errorf("idemhttp: %d is not a final status", status)
	case int64(len(resp.Body)) > limit:
		return responseTooLarge(limit)
	case !allowsBody(status) && len(resp.Body) > 0:
		return fmt.Errorf("idemhttp: status %d: %w", status, http.ErrBodyNotAllowed)
	case allowsBody(status) && method != http.MethodHead && length != "":
		if n, err := strconv.Atoi(length); err != nil || n != len(resp.Body) {
			return fmt.Errorf("idemhttp: Content-Length is %q, but the handler wrote %d bytes", length, len(resp.Body))
		}
	}
	return nil
}

func responseTooLarge(limit int64) error {
	return fmt.Errorf("idemhttp: the response body is over Config.MaxResponseBytes, %d bytes", limit)
}

func allowsBody(status int) bool {
	return status != http.StatusNoContent && status != http.StatusNotModified
}

// send writes the response, with the header marker set to true unless that is empty.
func (resp Response) send(w http.ResponseWriter, r *http.Request, marker string) {
	plain := resp.gunzipFor(r)
	if plain != nil {
		resp = resp.withoutClaimsOnBytes()
	}
	header := w.Header()
	for name, values := range resp.Header {
		header[name] = slices.Clone(values)
	}
	for name, values := range resp.added {
		header[name] = slices.Concat(header[name], values)
	}
	if marker != "" {
		header.Set(marker, "true")
	}
	// net/http sends trailers only if it has seen one before the body.
	for name, values := range resp.trailer {
		if strings.HasPrefix(name, http.TrailerPrefix) {
			header[name] = values
		}
	}

	// The work is committed by now. If the client has gone, its retry gets a replay.
	if plain != nil {
		header.Del("Content-Encoding")
		header.Del("Content-Length")
		w.WriteHeader(resp.Status)
		_ = spool.Pour(w, plain)
	} else {
		w.WriteHeader(cmp.Or(resp.Status, http.StatusOK))
		_ = spool.Pour(w, resp.open())
	}
	for name, values := range resp.trailer {
		header[name] = values
	}
}

// listed returns the canonical header names in a comma-separated header.
func listed(header http.Header, name string) (names []string) {
	for _, line := range header[name] {
		for item := range strings.SplitSeq(line, ",") {
			names = append(names, http.CanonicalHeaderKey(strings.TrimSpace(item)))
		}
	}
	return names
}

// valueOf is header.Get for names in any case, as a handler may put them in the map.
func valueOf(header http.Header, name string) string {
	for key, values := range header {
		if len(values) > 0 && strings.EqualFold(key, name) {
			return strings.TrimSpace(values[0])
		}
	}
	return ""
}
