package idemhttp_test

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

func echoDigest(w http.ResponseWriter, r *http.Request) {
	hash := sha256.New()
	n, err := io.Copy(hash, r.Body)
	fmt.Fprintf(w, "%d %x %v", n, hash.Sum(nil), err)
}

func digestOf(body string) string {
	return fmt.Sprintf("%d %x <nil>", len(body), sha256.Sum256([]byte(body)))
}

// upload is a form with one file, under a new boundary.
func upload(content string) request {
	var body strings.Builder
	form := multipart.NewWriter(&body)
	file, _ := form.CreateFormFile("file", "a.bin")
	_, _ = io.WriteString(file, content)
	_ = form.Close()
	return request{body: body.String()}.with("Content-Type", form.FormDataContentType())
}

// noFilesIn looks for files in dir, and for open ones that no longer have a name.
func noFilesIn(t *testing.T, dir string) {
	t.Helper()
	testdb.Eventually(t, "no temporary file is left", func() bool {
		left, err := os.ReadDir(dir)
		return err == nil && len(left)+testdb.OpenFiles(os.Getpid(), dir) == 0
	})
}

func TestBodiesReachTheHandlerUnchanged(t *testing.T) {
	t.Parallel()
	for _, cfg := range []idemhttp.Config{{}, {Fingerprint: idemhttp.CanonicalJSON, MaxMemoryBytes: 3}} {
		s := serve(t, cfg, echoDigest)
		for i, body := range []string{
			"", "abc", `{"a":1}`, "\xef\xbb\xbf" + `{"a":1}`, "\xff\xfe{\x00}\x00", "{\"caf\xe9\":1}", "a\r\nb\r", `{"a":`,
			strings.Repeat("x", 1<<20), strings.Repeat("x", 1<<20+1),
		} {
			r := request{key: fmt.Sprint(i), body: body, chunked: i%2 == 1}
			first := s.fresh(r, 200)
			testdb.Equal(t, "digest", first.Body, digestOf(body))
			s.replays(r, first)
			r.body += "y"
			s.refuses(r, 409, idemhttp.CodeKeyReused)
		}
	}
}

func TestMultipartUpload(t *testing.T) {
	t.Parallel()
	var formFile atomic.Value
	s := serve(t, idemhttp.Config{}, func(w http.ResponseWriter, r *http.Request) {
		testdb.Is(t, r.ParseMultipartForm(1), nil)
		file, header, _ := r.FormFile("file")
		defer file.Close()
		formFile.Store(file.(*os.File).Name())
		fmt.Fprint(w, header.Filename, " ", header.Size)
	})
	content := strings.Repeat("x", 2<<20)
	first := s.fresh(upload(content+"a"), 200)
	testdb.Equal(t, "body", first.Body, "a.bin 2097153")
	s.replays(upload(content+"a"), first)
	s.refuses(upload(content+"b"), 409, idemhttp.CodeKeyReused)
	_, err := os.Stat(formFile.Load().(string))
	testdb.Is(t, err, os.ErrNotExist)
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// Not parallel, so that the allocations counted are this request's.
func TestLargeUploadMemory(t *testing.T) {
	dir := t.TempDir()
	s := serve(t, idemhttp.Config{TempDir: dir, Fingerprint: idemhttp.CanonicalJSON}, func(w http.ResponseWriter, r *http.Request) {
		n, _ := io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, n>>20)
	})
	for _, boundary := range []string{"first", "second"} {
		req := s.build(request{}.with("Content-Type", "multipart/form-data; boundary="+boundary))
		req.Body, req.ContentLength = io.NopCloser(io.MultiReader(
			strings.NewReader("--"+boundary+"\r\n\r\n"),
			io.LimitReader(zeros{}, 200<<20),
			strings.NewReader("\r\n--"+boundary+"--\r\n"))), -1

		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		got := s.do(req)
		runtime.ReadMemStats(&after)
		testdb.Equal(t, "MiB read", got.Body, "200")
		// All that was allocated, live or not, and the client's share too.
		if allocated := after.TotalAlloc - before.TotalAlloc; allocated >= 8<<20 {
			t.Errorf("allocated %d bytes", allocated)
		} else {
			t.Logf("allocated %d bytes", allocated)
		}
		noFilesIn(t, dir)
	}
	testdb.Equal(t, "runs", s.runs.Load(), 1)
}

// dial sends the start of a request by hand.
func (s *service) dial(length int, start string) net.Conn {
	conn, err := net.Dial("tcp", s.server.Listener.Addr().String())
	testdb.Must(s, err)
	s.Cleanup(func() { _ = conn.Close() })
	_, err = fmt.Fprintf(conn, "POST /orders HTTP/1.1\r\nHost: x\r\nIdempotency-Key: slow\r\nContent-Length: %d\r\n\r\n%s", length, start)
	testdb.Must(s, err)
	return conn
}

func (s *service) statusOn(conn net.Conn) int {
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testdb.Must(s, err)
	defer response.Body.Close()
	return response.StatusCode
}

func TestLimitsAndTemporaryFiles(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := serve(t, idemhttp.Config{TempDir: dir, MaxMemoryBytes: 4, MaxRequestBytes: 20, Fingerprint: func(r *http.Request) ([]byte, error) {
		body, err := io.ReadAll(r.Body)
		switch string(body) {
		case "fingerprint fails":
			err = errors.New("no")
		case "fingerprint panics":
			panic("boom")
		}
		return body, err
	}}, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/panic" {
			panic("boom")
		}
		w.WriteHeader(http.StatusCreated)
	})
	full := strings.Repeat("x", 20)
	s.replays(request{body: full}, s.fresh(request{body: full}, 201))
	for _, r := range []request{{}, {chunked: true}, {noKey: true}} {
		r.body = full + "x"
		s.refuses(r, 413, idemhttp.CodeRequestTooLarge)
	}
	s.isProblem(s.send(request{chunked: true, noKey: true, body: full + "x"}), 413, idemhttp.CodeRequestTooLarge)
	s.refuses(request{body: "fingerprint fails"}, 400, idemhttp.CodeRequestUnreadable)
	s.idle(request{body: "fingerprint panics"})
	s.send(request{path: "/panic", body: full})

	cutShort := s.dial(20, "only half")
	testdb.Must(t, cutShort.(*net.TCPConn).CloseWrite())
	testdb.Equal(t, "a body cut short", s.statusOn(cutShort), 400)
	testdb.Equal(t, "a length past the limit, with no body yet", s.statusOn(s.dial(1<<30, "")), 413)
	noFilesIn(t, dir)
	testdb.Rows(t, s.pool, 1, 1)
}

func TestOuterMiddlewareAndTheBody(t *testing.T) {
	t.Parallel()
	s := serve(t, idemhttp.Config{}, nil, func(next http.Handler) http.Handler {
		return http.MaxBytesHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_ = r.ParseForm()
			next.ServeHTTP(w, r)
		}), 5)
	})
	s.refuses(request{body: "123456"}, 413, idemhttp.CodeRequestTooLarge)
	s.refuses(request{body: "a=1", chunked: true}.with("Content-Type", "application/x-www-form-urlencoded"), 500, idemhttp.CodeInternalError)
	s.logged("read before the middleware")
}

func TestUnwritableTempDir(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "missing")
	s := serve(t, idemhttp.Config{TempDir: dir, MaxMemoryBytes: 4}, echoDigest)
	s.refuses(request{body: "12345"}, 503, idemhttp.CodeUnavailable)
	s.logged("temporary file")
	s.fresh(request{key: "small", body: "1234"}, 200)
	testdb.Must(t, os.Mkdir(dir, 0o700))
	testdb.Equal(t, "digest", s.fresh(request{body: "12345"}, 200).Body, digestOf("12345"))
}

func TestTricklingClientsHoldNoConnection(t *testing.T) {
	t.Parallel()
	var arrived atomic.Int64
	s := serve(t, idemhttp.Config{Scope: func(*http.Request) (string, error) {
		arrived.Add(1)
		return "acme", nil
	}}, nil)
	for range 50 {
		s.dial(100, "x")
	}
	testdb.Eventually(t, "all have arrived", func() bool { return arrived.Load() == 50 })
	s.fresh(request{}, 201)
	testdb.Equal(t, "connections acquired", s.pool.Stat().AcquireCount(), 1)
}
