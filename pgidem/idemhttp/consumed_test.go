package idemhttp_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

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

// This also fails if a version of Go renames what the spool reads of net/http's bodies.
func TestConsumedBodies(t *testing.T) {
	t.Parallel()
	s := newService(t, testdb.New(t))
	readAll := func(r *http.Request) ([]byte, error) { return io.ReadAll(r.Body) }
	for i, fingerprint := range []func(*http.Request) ([]byte, error){nil, readAll} {
		for _, http2 := range []bool{false, true} {
			s.behindOuter(idemhttp.Config{Fingerprint: fingerprint}, http2)
			for _, chunked := range []bool{false, true} {
				send := func(steps, body string) request {
					return request{key: fmt.Sprint(i, http2, chunked, steps, len(body)), body: body, chunked: chunked}.with("X-Outer", steps)
				}
				for _, steps := range []string{
					"drain", "nibble", "close", "drain close", "limit drain", "nibble limit", "count drain", "drain count limit", "peek drain", "restore drain",
				} {
					if got := s.send(send(steps, "tea")); got.Status != 500 {
						t.Errorf("%q: got %+v, want a 500", send(steps, "tea").key, got)
					}
				}
				s.refuses(send("drain", "tea").with("Expect", "100-continue"), 500, idemhttp.CodeInternalError)
				for _, body := range []string{"", "tea"} {
					for _, steps := range []string{"", "restore", "limit count", "peek", "rejoin", "unzip"} {
						r := send(steps, body)
						if steps == "unzip" {
							r.body = compressed(gzip.NewWriter, body)
						}
						testdb.Equal(t, r.key, s.fresh(r, 200).Body, digestOf(body))
					}
				}
				s.fresh(send("drain", ""), 200)
			}
		}
	}
	s.logged("read before the middleware")

	// A fingerprint that does not look at the body loses nothing.
	s.behindOuter(idemhttp.Config{Fingerprint: idemhttp.NoFingerprint}, false)
	r := request{body: "tea", chunked: true}.with("X-Outer", "drain")
	s.replays(r, s.fresh(r, 200))
}
