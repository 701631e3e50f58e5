package idemhttp

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/digest"
)

// A stored response is responseFormat, a byte of flags, the status, three sets of
// headers (set, added, trailers) and the body. It is not JSON, because header values
// and bodies may hold any bytes.
//
// Among the trailers, a name that starts with sentToMark and has no values is Request.sentTo.
// A release that does not know of it sends nothing for such a name.
const (
	responseFormat = 1
	flagNegotiated = 1
	sentToMark     = ":"
)

// sentTo tells apart the routes that the default Operation takes for one, as behind
// http.StripPrefix. It has a hash of the path that the client sent, if that has been
// rewritten. It is empty where Config.Operation says which routes share their keys.
func (q *Request) sentTo() string {
	if q.helper.hasOperation {
		return ""
	}
	sent, err := url.ParseRequestURI(q.r.RequestURI)
	if err != nil || q.Key.Operation == q.r.Method+" "+sent.EscapedPath() {
		return sentToMark
	}
	sum := sha256.Sum256([]byte(sent.EscapedPath()))
	return sentToMark + hex.EncodeToString(sum[:8])
}

// neverStored are cookies and the hop-by-hop headers.
var neverStored = []string{
	"Set-Cookie", "Set-Cookie2", "Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info",
	"Proxy-Authorization", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade",
}

func encodeResponse(resp Response, negotiated bool) []byte {
	b := append(make([]byte, 0, 128+len(resp.Body)), responseFormat, 0)
	if negotiated {
		b[1] = flagNegotiated
	}
	b = binary.AppendUvarint(b, uint64(cmp.Or(resp.Status, http.StatusOK)))

	if resp.sentTo != "" {
		marked := http.Header{resp.sentTo: nil}
		maps.Copy(marked, resp.trailer)
		resp.trailer = marked
	}
	hopByHop := append(listed(resp.Header, "Connection"), listed(resp.added, "Connection")...)
	for _, header := range []http.Header{resp.Header, resp.added, resp.trailer} {
		header = maps.Clone(header)
		maps.DeleteFunc(header, func(name string, _ []string) bool {
			name = http.CanonicalHeaderKey(strings.TrimPrefix(name, http.TrailerPrefix))
			return slices.Contains(neverStored, name) || slices.Contains(hopByHop, name)
		})
		b = digest.AppendHeader(b, header)
	}
	return append(b, resp.Body...)
}

func decodeResponse(data []byte) (Response, error) {
	if len(data) < 2 || data[0] != responseFormat {
		return Response{}, errors.New("it is not an HTTP response in a known format")
	}
	d := decoder{rest: data[2:]}
	resp := Response{negotiated: data[1]&flagNegotiated != 0, Status: d.number(999)}
	resp.Header, resp.added, resp.trailer = d.header(), d.header(), d.header()
	resp.Body = d.rest
	for name, values := range resp.trailer {
		if strings.HasPrefix(name, sentToMark) && values == nil {
			resp.sentTo = name
			delete(resp.trailer, name)
		}
	}
	if d.failed || resp.Status < http.StatusOK {
		return Response{}, errors.New("the stored HTTP response is damaged")
	}
	return resp, nil
}

func init() { claim.SetReader(lookedUp) }

// lookedUp returns a stored response as a client that asks for no compression would get it.
func lookedUp(data []byte) (resp Response, err error) {
	if bytes.HasPrefix(data, []byte("{")) { // from a call that was not given a Helper's options
		err = json.Unmarshal(data, &resp)
		return resp, err
	}
	if resp, err = decodeResponse(data); err != nil {
		return resp, err
	}
	if plain := resp.gunzipFor(&http.Request{}); plain != nil {
		resp = resp.withoutClaimsOnBytes()
		resp.Body, err = io.ReadAll(plain)
	}
	for name, values := range resp.added {
		resp.Header[name] = append(resp.Header[name], values...)
	}
	resp.added, resp.negotiated, resp.sentTo = nil, false, ""
	return resp, err
}

// decoder yields zeros once it has failed.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) number(limit int) int {
	n, size := binary.Uvarint(d.rest)
	if d.failed = d.failed || size <= 0 || n > uint64(limit); d.failed {
		return 0
	}
	d.rest = d.rest[size:]
	return int(n)
}

// count reads a number of items, each of which takes at least a byte.
func (d *decoder) count() int {
	n := d.number(len(d.rest))
	if d.failed = d.failed || n > len(d.rest); d.failed {
		return 0
	}
	return n
}

func (d *decoder) string() (s string) {
	n := d.count()
	s, d.rest = string(d.rest[:n]), d.rest[n:]
	return s
}

func (d *decoder) header() http.Header {
	header := http.Header{}
	for range d.count() {
		name := d.string()
		header[name] = nil // with no values, it suppresses the header
		for range d.count() {
			header[name] = append(header[name], d.string())
		}
	}
	return header
}
