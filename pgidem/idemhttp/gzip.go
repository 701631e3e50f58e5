package idemhttp

import (
	"compress/gzip"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// offerOnlyGzip narrows r's Accept-Encoding to the one coding that a replay can undo,
// and reports whether r accepts it.
func offerOnlyGzip(r *http.Request) bool {
	accepted, offer := acceptsGzip(r), "identity"
	if accepted {
		offer = "gzip"
	}
	if lines := r.Header["Accept-Encoding"]; len(lines) > 1 || len(lines) == 1 && lines[0] != offer {
		r.Header = r.Header.Clone()
		r.Header.Set("Accept-Encoding", offer)
	}
	return accepted
}

func acceptsGzip(r *http.Request) (accepted bool) {
	for _, line := range r.Header["Accept-Encoding"] {
		for item := range strings.SplitSeq(strings.ToLower(line), ",") {
			coding, param, _ := strings.Cut(item, ";")
			wanted := true
			if weight, ok := strings.CutPrefix(strings.TrimSpace(param), "q="); ok {
				q, _ := strconv.ParseFloat(weight, 64)
				wanted = q > 0
			}
			switch strings.TrimSpace(coding) {
			case "gzip", "x-gzip":
				return wanted
			case "*":
				accepted = wanted
			}
		}
	}
	return accepted
}

// gunzipFor returns the plain body of a response that was compressed for the first
// request, if r cannot take it that way. Otherwise it returns nil.
func (resp Response) gunzipFor(r *http.Request) io.Reader {
	// A range counts compressed bytes, so it stays as it is.
	if !resp.negotiated || resp.Status == http.StatusPartialContent ||
		!strings.EqualFold(valueOf(resp.Header, "Content-Encoding"), "gzip") || acceptsGzip(r) {
		return nil
	}
	plain, err := gzip.NewReader(resp.open())
	if err != nil {
		return nil
	}
	return plain
}

// aboutBytes are the fields that describe a body as it was encoded.
var aboutBytes = []string{
	"content-encoding", "content-length", "etag", "content-digest", "repr-digest", "digest", "content-md5", "x-goog-hash",
}

// withoutClaimsOnBytes drops the headers and trailers that are false of the unzipped body.
func (resp Response) withoutClaimsOnBytes() Response {
	signed := ""
	for _, header := range []http.Header{resp.Header, resp.added, resp.trailer} {
		for name, values := range header {
			if plainName(name) == "signature-input" {
				signed += strings.Join(values, ",")
			}
		}
	}
	isFalse := func(name string, values []string) bool {
		switch name = plainName(name); name {
		case "etag": // a weak one speaks of the meaning, not the bytes
			return len(values) != 1 || !strings.HasPrefix(values[0], "W/")
		case "signature", "signature-input": // RFC 9421
			return slices.ContainsFunc(aboutBytes, func(field string) bool { return strings.Contains(signed, `"`+field+`"`) })
		}
		return slices.Contains(aboutBytes, name) || strings.HasPrefix(name, "x-amz-checksum-")
	}
	for _, header := range []*http.Header{&resp.Header, &resp.added, &resp.trailer} {
		kept := http.Header{}
		for name, values := range *header {
			if name == "Trailer" {
				values = slices.DeleteFunc(listed(*header, name), func(declared string) bool { return isFalse(declared, resp.trailer[declared]) })
			}
			// With no values, a name suppresses a header of outer middleware.
			if len(values) == 0 || !isFalse(name, values) {
				kept[name] = values
			}
		}
		*header = kept
	}
	return resp
}

func plainName(name string) string {
	return strings.ToLower(strings.TrimPrefix(name, http.TrailerPrefix))
}
