package idemhttp_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// counted wraps a body as tracing middleware does.
type counted struct{ io.ReadCloser }

type unzipped struct {
	*gzip.Reader
	original io.ReadCloser
}

func drain(r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }

func restore(r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	_ = r.Body.Close()
	r.Body = io.NopCloser(bytes.NewReader(body))
}

func nibble(r *http.Request) { _, _ = io.ReadFull(r.Body, make([]byte, 2)) }
func limit(r *http.Request)  { r.Body = http.MaxBytesReader(nil, r.Body, 1<<20) }

// outerSteps are what middleware does to a body, named in the header X-Outer.
var outerSteps = map[string]func(*http.Request){
	"drain": drain, "restore": restore, "nibble": nibble, "limit": limit,
	"close": func(r *http.Request) { _ = r.Body.Close() },
	"count": func(r *http.Request) { r.Body = &counted{r.Body} },
	"peek": func(r *http.Request) {
		buffered := bufio.NewReader(r.Body)
		_, _ = buffered.Peek(2)
		r.Body = io.NopCloser(buffered)
	},
	"rejoin": func(r *http.Request) {
		start, _ := io.ReadAll(io.LimitReader(r.Body, 2))
		r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(start), r.Body))
	},
	"unzip": func(r *http.Request) {
		plain, _ := gzip.NewReader(r.Body)
		r.Body, r.ContentLength = unzipped{plain, r.Body}, -1
	},
	// Many decompressors leave the length as it was, and some remove the header.
	"unzip-lazily": func(r *http.Request) { r.Body, _ = gzip.NewReader(r.Body) },
	"hide":         func(r *http.Request) { r.Header.Del("Content-Encoding") },
}

// behindOuter serves cfg over HTTP/1.1 or HTTP/2, behind outerSteps.
func (s *service) behindOuter(cfg idemhttp.Config, http2 bool) {
	next := s.wrap(cfg, s.handler(echoDigest))
	s.server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		testdb.Equal(s, "HTTP/2", r.ProtoMajor == 2, http2)
		for step := range strings.FieldsSeq(r.Header.Get("X-Outer")) {
			outerSteps[step](r)
		}
		next.ServeHTTP(w, r)
	}))
	s.server.EnableHTTP2 = http2
	s.server.StartTLS()
	s.Cleanup(s.server.Close)
}

// doubts counts the warnings of a body that may have been read.
func (s *service) doubts() int { return strings.Count(s.log.String(), "may have been read before") }

// eachWay runs test on a service of its own for both protocols, and for a fingerprint of the user's too.
func eachWay(t *testing.T, test func(s *service, send func(steps, body string, chunked bool) request)) {
	t.Parallel()
	pool := testdb.New(t)
	readAll := func(r *http.Request) ([]byte, error) { return io.ReadAll(r.Body) }
	for i, fingerprint := range []func(*http.Request) ([]byte, error){nil, readAll} {
		for _, http2 := range []bool{false, true} {
			s := newService(t, pool)
			s.behindOuter(idemhttp.Config{Fingerprint: fingerprint}, http2)
			test(s, func(steps, body string, chunked bool) request {
				key := fmt.Sprint(i, http2, chunked, steps, len(body))
				if strings.Contains(steps, "unzip") {
					return request{key: key, body: compressed(gzip.NewWriter, body), chunked: chunked}.with("X-Outer", steps).with("Content-Encoding", "gzip")
				}
				return request{key: key, body: body, chunked: chunked}.with("X-Outer", steps)
			})
		}
	}
}

func TestBodiesKnownToBeConsumed(t *testing.T) {
	eachWay(t, func(s *service, send func(string, string, bool) request) {
		for _, steps := range []string{
			"drain", "nibble", "close", "drain close", "limit drain", "count drain", "drain count limit", "peek drain", "restore drain",
		} {
			s.refuses(send(steps, "tea", false), 500, idemhttp.CodeInternalError)
		}
		s.refuses(send("drain", "tea", false).with("Expect", "100-continue"), 500, idemhttp.CodeInternalError)
		s.refuses(send("drain", strings.Repeat("x", 20), false).with("Content-Encoding", "gzip"), 500, idemhttp.CodeInternalError)
		s.refuses(send("unzip-lazily drain", rand.Text()+rand.Text()+rand.Text(), false), 500, idemhttp.CodeInternalError)
		s.refuses(send("close", "tea", true), 500, idemhttp.CodeInternalError)
		s.logged("was read before the middleware")
	})
}

func TestWholeBodies(t *testing.T) {
	eachWay(t, func(s *service, send func(string, string, bool) request) {
		for _, body := range []string{"tea", ""} {
			for _, chunked := range []bool{false, true} {
				for _, steps := range []string{"", "restore", "limit count", "peek", "rejoin", "unzip", "unzip-lazily", "unzip-lazily hide limit"} {
					r := send(steps, body, chunked)
					testdb.Equal(t, r.key, s.fresh(r, 200).Body, digestOf(body))
				}
			}
		}
	})
}

func TestBodiesThatMayBeConsumedAreLoggedOnce(t *testing.T) {
	eachWay(t, func(s *service, send func(string, string, bool) request) {
		for _, chunked := range []bool{false, true} {
			for _, steps := range []string{"", "restore", "limit count", "peek", "rejoin", "unzip", "unzip-lazily"} {
				s.fresh(send(steps, "tea", chunked), 200)
			}
		}
		s.fresh(send("drain", "", false), 200)
		testdb.Equal(t, "warnings for whole bodies", s.doubts(), 0)

		for i, r := range []request{send("drain", "tea", true), send("restore drain", "tea", true), send("nibble limit", "tea", false)} {
			r.path = "/" + strings.Repeat("x", i+1)
			s.replays(r, s.fresh(r, 200))
			testdb.Equal(t, "warnings after "+r.key, s.doubts(), i+1)
		}
	})
}

func TestFingerprintThatIgnoresTheBodyLosesNothing(t *testing.T) {
	t.Parallel()
	s := newService(t, testdb.New(t))
	s.behindOuter(idemhttp.Config{Fingerprint: idemhttp.NoFingerprint}, false)
	for _, chunked := range []bool{false, true} {
		r := request{key: fmt.Sprint(chunked), body: "tea", chunked: chunked}.with("X-Outer", "drain")
		s.replays(r, s.fresh(r, 200))
	}
	testdb.Equal(t, "warnings", s.doubts(), 0)
}

// After a timeout, the server reads the rest of the body while the middleware is just arriving.
// Only the race detector fails this for looking inside the body.
func TestBodyBehindATimeout(t *testing.T) {
	t.Parallel()
	s := newService(t, testdb.New(t))
	done := make(chan struct{})
	next := s.wrap(idemhttp.Config{}, s.handler(echoDigest))
	s.listen(http.TimeoutHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { done <- struct{}{} }()
		<-r.Context().Done() // slow authentication
		next.ServeHTTP(w, r)
	}), time.Millisecond, ""))
	for range 20 {
		s.send(request{body: "tea", chunked: true}) // a 503, or a reset for the unread body
		<-done
	}
	testdb.Rows(t, s.pool, 0, 0)
}
