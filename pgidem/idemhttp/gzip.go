package idemhttp

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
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
	if !resp.negotiated || !strings.EqualFold(resp.Header.Get("Content-Encoding"), "gzip") || acceptsGzip(r) {
		return nil
	}
	plain, err := gzip.NewReader(bytes.NewReader(resp.Body))
	if err != nil {
		return nil
	}
	return plain
}
