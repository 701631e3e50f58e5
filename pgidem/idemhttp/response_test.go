package idemhttp_test

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// The first response and the replay must both be what net/http sends for the same
// handler with no middleware.
func TestResponsesAsWithoutMiddleware(t *testing.T) {
	t.Parallel()
	handlers := map[string]http.HandlerFunc{
		"sniffed": func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") },
		"unsniffed": func(w http.ResponseWriter, _ *http.Request) {
			w.Header()["Content-Type"] = nil
			fmt.Fprint(w, "<html>")
		},
		"bytes": func(w http.ResponseWriter, _ *http.Request) {
			w.Header()["X-Many"] = []string{"b", "a", "", "\xff"}
			w.Header()["x-lower"] = []string{"1"}
			fmt.Fprint(w, "\x00\xff")
		},
		"late": func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusAccepted)
			w.Header().Set("X-Late", "1")
			w.WriteHeader(http.StatusOK)
		},
		"hints": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Link", "</a.css>; rel=preload")
			w.WriteHeader(http.StatusEarlyHints)
			w.WriteHeader(http.StatusCreated)
		},
		"nocontent": func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusNoContent)
			_, err := fmt.Fprint(w, "ignored")
			testdb.Is(t, err, http.ErrBodyNotAllowed)
		},
		"trailers": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Trailer", "x-sum")
			fmt.Fprint(w, "body")
			w.Header().Set("X-Sum", "1")
			w.Header().Set(http.TrailerPrefix+"X-Extra", "2")
		},
		"undeclared": func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, strings.Repeat("x", 10_000))
			w.Header().Set(http.TrailerPrefix+"X-Extra", "2")
		},
		"content": func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "a.txt", time.Unix(1e9, 0), strings.NewReader("text"))
		},
		"controller": func(w http.ResponseWriter, _ *http.Request) {
			control, later := http.NewResponseController(w), time.Now().Add(time.Minute)
			fmt.Fprint(w, errors.Join(control.SetReadDeadline(later), control.SetWriteDeadline(later), control.EnableFullDuplex()))
		},
		"form": func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.PathValue("name"), r.FormValue("a")) },
	}
	s := newService(t, testdb.New(t))
	handler := s.handler(func(w http.ResponseWriter, r *http.Request) { handlers[r.PathValue("name")](w, r) })
	mux := http.NewServeMux()
	mux.Handle("/bare/{name}", handler)
	mux.Handle("/wrapped/{name}", s.wrap(idemhttp.Config{}, handler))
	s.listen(mux)

	for name := range handlers {
		r := request{path: "/bare/" + name, body: "a=1"}.with("Content-Type", "application/x-www-form-urlencoded")
		want := s.send(r)
		r.path = "/wrapped/" + name
		testdb.Equal(t, name, s.fresh(r, want.Status), want)
		s.replays(r, want)
	}
}

func TestResponsesThatCannotBeKept(t *testing.T) {
	t.Parallel()
	for logged, respond := range map[string]http.HandlerFunc{
		"set Config.ImplicitOK": func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Location", "/orders/1") },
		"MaxResponseBytes, 8388608 bytes": func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(make([]byte, 8<<20))
			_, _ = w.Write([]byte{0})
		},
		"handler wrote 2 bytes": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", "3")
			fmt.Fprint(w, "ab")
		},
		"cannot be taken over": func(w http.ResponseWriter, _ *http.Request) {
			_, _, err := http.NewResponseController(w).Hijack()
			testdb.Is(t, err, http.ErrNotSupported)
		},
		"before the commit": func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusSwitchingProtocols) },
		"called Rollback": func(w http.ResponseWriter, r *http.Request) {
			defer rollBackTx(r.Context())
			w.WriteHeader(http.StatusCreated)
		},
	} {
		s := serve(t, idemhttp.Config{}, respond)
		s.isProblem(s.send(request{}), 500, idemhttp.CodeInternalError)
		s.logged(logged)
		testdb.Rows(t, s.pool, 0, 0)
	}
}

func TestLargestResponse(t *testing.T) {
	t.Parallel()
	body := strings.Repeat("12345678", 1<<20)
	s := serve(t, idemhttp.Config{}, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) })
	testdb.Equal(t, "first and replay are whole", s.fresh(request{}, 200).Body == body && s.idle(request{}).Body == body, true)
}

func TestOuterHeadersAndCookies(t *testing.T) {
	t.Parallel()
	var requests atomic.Int64
	s := serve(t, idemhttp.Config{}, func(w http.ResponseWriter, _ *http.Request) {
		h := w.Header()
		http.SetCookie(w, &http.Cookie{Name: "session", Value: "secret"})
		h["set-cookie"] = []string{"lower=secret"}
		h.Set("Connection", "X-Hop")
		h.Set("X-Hop", "secret")
		h.Set("Keep-Alive", "secret")
		h.Set("Location", "/orders/1")
		h.Set("ETag", `"1"`)
		h.Add("Vary", "Accept")
		h.Set("Cache-Control", "private")
		h.Del("X-Frame-Options")
		fmt.Fprint(w, "seen by ", h.Get("X-Request-Id"))
	}, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			n, h := fmt.Sprint(requests.Add(1)), w.Header()
			h.Add("X-Request-Id", n)
			h.Add("Access-Control-Allow-Origin", r.Header.Get("Origin"))
			h.Add("Vary", "Origin")
			h.Add("Set-Cookie", "outer="+n)
			h.Set("Cache-Control", "no-store")
			h.Set("X-Frame-Options", "DENY")
			next.ServeHTTP(w, r)
		})
	})

	first := s.fresh(request{}.with("Origin", "https://a.example"), 200)
	testdb.Equal(t, "first cookies", first.Header["Set-Cookie"], []string{"outer=1", "session=secret", "lower=secret"})
	testdb.Equal(t, "replay", s.idle(request{}.with("Origin", "https://b.example")), reply{Status: 200, Body: "seen by 1", Header: http.Header{
		"X-Request-Id": {"2"}, "Access-Control-Allow-Origin": {"https://b.example"}, "Set-Cookie": {"outer=2"},
		"Vary": {"Origin", "Accept"}, "Cache-Control": {"private"}, "Location": {"/orders/1"}, "Etag": {`"1"`},
		"Idempotent-Replayed": {"true"}, "Content-Length": {"9"}, "Content-Type": {"text/plain; charset=utf-8"},
	}})
	testdb.Equal(t, "a secret is stored", strings.Contains(testdb.Unsealed(t, s.pool, "k"), "secret"), false)
}

// spy calls sending when anything is about to go to the client.
type spy struct {
	http.ResponseWriter
	sending func()
}

func (s spy) WriteHeader(status int) { s.sending(); s.ResponseWriter.WriteHeader(status) }
func (s spy) Flush()                 { s.sending() }

func (s spy) Write(p []byte) (int, error) {
	s.sending()
	return s.ResponseWriter.Write(p)
}

func TestNothingIsSentBeforeCommit(t *testing.T) {
	t.Parallel()
	var s *service
	s = serve(t, idemhttp.Config{}, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		fmt.Fprint(w, "one ")
		w.(http.Flusher).Flush()
		testdb.Is(t, http.NewResponseController(w).Flush(), nil)
		fmt.Fprint(w, "two")
	}, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			next.ServeHTTP(spy{w, func() { testdb.Rows(t, s.pool, 1, 1) }}, r)
		})
	})
	first := s.fresh(request{}, 200)
	testdb.Equal(t, "body", first.Body, "one two")
	s.replays(request{}, first)
}

func TestCompressionInside(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, func(w http.ResponseWriter, r *http.Request) {
		offer := r.Header.Get("Accept-Encoding")
		w.Header().Set("Content-Type", "text/plain")
		if offer != "gzip" && r.URL.Path != "/always" {
			fmt.Fprint(w, "offered ", offer)
			return
		}
		w.Header().Set("Content-Encoding", "gzip")
		zipped := gzip.NewWriter(w)
		defer zipped.Close()
		_, _ = io.WriteString(zipped, "offered "+offer)
	})

	first := s.fresh(request{}.with("Accept-Encoding", "br, GZIP;q=0.5"), 200)
	testdb.Equal(t, "coding", first.Header.Get("Content-Encoding"), "gzip")
	s.replays(request{}.with("Accept-Encoding", "*"), first)
	for _, r := range []request{{}, request{}.with("Accept-Encoding", "gzip;q=0, *")} {
		got := s.idle(r)
		testdb.Equal(t, "plain replay", []string{got.Header.Get("Content-Encoding"), got.Body}, []string{"", "offered gzip"})
	}
	stored, _, err := pgidem.Lookup[idemhttp.Response](t.Context(), s.pool, pgidem.Key{Scope: "acme", Operation: "POST /orders", Value: "k"})
	testdb.Must(t, err)
	testdb.Equal(t, "looked up", []string{stored.Value.Header.Get("Content-Encoding"), string(stored.Value.Body)}, []string{"", "offered gzip"})
	testdb.Equal(t, "body", s.fresh(request{key: "br"}.with("Accept-Encoding", "br"), 200).Body, "offered identity")
	s.replays(request{path: "/always"}, s.fresh(request{path: "/always"}, 200))
}

func TestUnzippedReplayClaimsNothingFalse(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		for _, name := range []string{"Content-Digest", "repr-digest", "Digest", "Content-MD5", "X-Amz-Checksum-Crc32", "Signature"} {
			h[name] = []string{"of the gzip"}
		}
		h.Set("Signature-Input", `a=("@status" "content-digest")`)
		h.Set("Content-Type", "text/plain")
		h.Set("Content-Encoding", "gzip")
		h.Set("ETag", r.Header.Get("X-Tag"))
		h.Set("Trailer", "Content-Digest, X-Rows")
		if r.URL.Path == "/part" {
			w.WriteHeader(http.StatusPartialContent)
		}
		fmt.Fprint(w, compressed(gzip.NewWriter, "plain"))
		h.Set("X-Rows", "1")
		h.Set(http.TrailerPrefix+"Repr-Digest", "of the gzip")
	})
	for tag, kept := range map[string][]string{`"strong"`: nil, `W/"weak"`: {`W/"weak"`}} {
		r := request{key: tag}
		zipped := r.with("Accept-Encoding", "gzip", "X-Tag", tag)
		first := s.fresh(zipped, 200)
		want := http.Header{"Content-Type": {"text/plain"}, "Idempotent-Replayed": {"true"}}
		if kept != nil {
			want["Etag"] = kept
		}
		testdb.Equal(t, "plain replay", s.idle(r), reply{Status: 200, Header: want, Trailer: http.Header{"X-Rows": {"1"}}, Body: "plain"})
		s.replays(zipped, first)
	}
	// A range counts compressed bytes.
	s.replays(request{path: "/part"}, s.fresh(request{path: "/part"}.with("Accept-Encoding", "gzip"), 206))
}
