package idemhttp_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// These tests measure the heap and share totals, so they are not parallel. The benchmark has the same loads at full size.

const mib = 1 << 20

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // which empties each sync.Pool
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// sized answers with as many bytes as the header X-Size says.
func sized(w http.ResponseWriter, r *http.Request) {
	size, _ := strconv.ParseInt(r.Header.Get("X-Size"), 10, 64)
	w.WriteHeader(http.StatusOK)
	_, _ = io.CopyN(w, zeros{}, size)
}

// fitsAgain checks that a request has all its share of the disk's total.
func (s *service) fitsAgain(dir string, total int) {
	s.Helper()
	noFilesIn(s.T, dir)
	s.fresh(request{key: testdb.Name(), body: strings.Repeat("x", total-total/4)}, 200)
}

func TestStalledUploadsStayWithinTheTotals(t *testing.T) {
	for name, fingerprint := range map[string]func(*http.Request) ([]byte, error){"default": nil, "one that keeps the body": idemhttp.CanonicalJSON} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			s := serve(t, idemhttp.Config{TempDir: dir, TotalMemoryBytes: 2 * mib, TotalDiskBytes: 10 * mib, Fingerprint: fingerprint}, sized)
			s.fresh(request{key: "warm"}, 200)
			half := make([]byte, mib/2) // which all clients share, or their copies would count as the server's heap
			before := liveHeap()
			var (
				refused atomic.Int64
				ending  atomic.Bool
				clients sync.WaitGroup
				conns   []net.Conn
			)
			for range 60 {
				conn := s.dial(mib, "")
				conns = append(conns, conn)
				clients.Go(func() { _, _ = conn.Write(half) }) // which fails if it is refused
				clients.Go(func() {
					if response, err := http.ReadResponse(bufio.NewReader(conn), nil); err == nil && !ending.Load() {
						defer response.Body.Close()
						testdb.Equal(t, "status and Retry-After", fmt.Sprint(response.StatusCode, " ", response.Header.Get("Retry-After")), "503 1")
						refused.Add(1)
					}
					_, _ = io.Copy(io.Discard, conn) // until the server is done with the request
				})
			}
			testdb.Eventually(t, "all but 12 MiB are refused", func() bool { return refused.Load() >= 60-24 })
			if grown := liveHeap() - before; grown > 6*mib {
				t.Errorf("the heap has grown by %d bytes", grown)
			}
			s.logged("Config.TotalDiskBytes")
			testdb.Equal(t, "a large upload, before its body", s.statusOn(s.dial(8*mib, "")), 503)
			small := request{body: strings.Repeat("x", 16<<10)}.with("X-Size", fmt.Sprint(16<<10))
			s.replays(small, s.fresh(small, 200))
			ending.Store(true)
			for _, conn := range conns {
				_ = conn.(*net.TCPConn).CloseWrite()
			}
			clients.Wait()
			s.fitsAgain(dir, 10*mib)
		})
	}
}

// A lockstep body gives a piece only when no other is behind it, so that all grow together.
type lockstep struct {
	left int
	turn *sync.Cond
	// asked has what was left of each body at its last Read.
	asked map[*lockstep]int
}

func (l *lockstep) Read(p []byte) (int, error) {
	l.turn.L.Lock()
	defer l.turn.L.Unlock()
	l.asked[l] = l.left
	l.turn.Broadcast()
	for l.isAhead() {
		l.turn.Wait()
	}
	if l.left == 0 {
		return 0, io.EOF
	}
	n := min(len(p), l.left)
	l.left -= n
	return n, nil
}

func (l *lockstep) isAhead() bool {
	for _, left := range l.asked {
		if left > l.left {
			return true
		}
	}
	return false
}

func TestOfUploadsThatFillTheDiskTogetherSomeSucceed(t *testing.T) {
	const uploads, size = 20, 2 * mib
	dir := t.TempDir()
	s := serve(t, idemhttp.Config{TempDir: dir, TotalDiskBytes: 4 * size}, sized)
	turn, asked := sync.NewCond(new(sync.Mutex)), map[*lockstep]int{}
	var bodies []*lockstep
	for i := range uploads {
		bodies = append(bodies, &lockstep{size, turn, asked})
		asked[bodies[i]] = size
	}
	var served atomic.Int64
	behaviour.Together(uploads, func(i int) {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", bodies[i])
		r.Header.Set("Idempotency-Key", fmt.Sprint(i))
		s.server.Config.Handler.ServeHTTP(w, r)
		if w.Code == http.StatusOK {
			served.Add(1)
		}
		turn.L.Lock()
		defer turn.L.Unlock()
		delete(asked, bodies[i])
		turn.Broadcast()
	})
	testdb.Equal(t, "served", served.Load(), 3)
	s.fitsAgain(dir, 4*size)
}

// A slowReader is a client that takes its response only when it is told to.
type slowReader struct {
	*httptest.ResponseRecorder
	waiting *atomic.Int64
	read    <-chan struct{}
	size    int
}

func (w *slowReader) Write(p []byte) (int, error) {
	if w.size == 0 {
		w.waiting.Add(1)
	}
	<-w.read
	w.size += len(p)
	return len(p), nil
}

// readSlowly sends n requests for size bytes, and returns when all have an answer. finish counts those that were served.
func (s *service) readSlowly(n, size int, key func(int) string) (finish func() int) {
	var (
		waiting, served atomic.Int64
		clients         sync.WaitGroup
	)
	read := make(chan struct{})
	for i := range n {
		clients.Go(func() {
			w := &slowReader{ResponseRecorder: httptest.NewRecorder(), waiting: &waiting, read: read}
			s.server.Config.Handler.ServeHTTP(w, s.build(request{key: key(i)}.with("X-Size", fmt.Sprint(size))))
			if w.Code == http.StatusOK && w.size == size {
				served.Add(1)
			} else {
				testdb.Equal(s, "status and Retry-After", fmt.Sprint(w.Code, " ", w.Header().Get("Retry-After")), "503 1")
			}
		})
	}
	testdb.Eventually(s, "all have an answer", func() bool { return waiting.Load() == int64(n) })
	return func() int {
		close(read)
		clients.Wait()
		return int(served.Load())
	}
}

func TestSlowReadersStayWithinTheTotals(t *testing.T) {
	const size = mib - 1000
	for name, key := range map[string]func(int) string{"replays": func(int) string { return "k" }, "first responses": strconv.Itoa} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			s := serve(t, idemhttp.Config{TempDir: dir, TotalMemoryBytes: 2 * mib, TotalDiskBytes: 20 * mib}, sized)
			s.fresh(request{}.with("X-Size", fmt.Sprint(size)), 200)
			before := liveHeap()
			finish := s.readSlowly(40, size, key)
			if grown := liveHeap() - before; grown > 8*mib {
				t.Errorf("the heap has grown by %d bytes", grown)
			}
			s.replays(request{key: "small"}, s.fresh(request{key: "small"}, 200))
			served := finish()
			if fit := map[string]int{"replays": 15, "first responses": 20}[name]; served < fit || served > fit+2 {
				t.Errorf("%d were served", served)
			}
			if name == "first responses" { // those that were refused are rolled back
				testdb.Rows(t, s.pool, served+2, served+2)
			}
			s.fitsAgain(dir, 20*mib)
		})
	}
}

func TestAResponseOverTheTotalOfMemoryGoesThroughAFile(t *testing.T) {
	dir, body := t.TempDir(), strings.Repeat("0123456789", 100_000)
	for _, options := range [][]pgidem.Option{nil, {pgidem.WithWait(time.Second)}} {
		s := serve(t, idemhttp.Config{TempDir: dir, TotalMemoryBytes: 1, Options: options}, func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, body[:10])
			_, _ = io.WriteString(w, body[10:])
			testdb.Equal(t, "files", testdb.OpenFiles(os.Getpid(), dir) > 0, runtime.GOOS == "linux")
		})
		first := s.fresh(request{}, 200)
		testdb.Equal(t, "it is whole", first.Body == body, true)
		s.replays(request{}, first)
		noFilesIn(t, dir)
	}
}

func TestALargeResponseNeedsNoFileWhileThereIsMemory(t *testing.T) {
	s := serve(t, idemhttp.Config{TempDir: filepath.Join(t.TempDir(), "missing")}, sized)
	for i := range 10 { // more than the total, were it not given back
		r := request{key: fmt.Sprint(i)}.with("X-Size", fmt.Sprint(4*mib))
		s.replays(r, s.fresh(r, 200))
	}
}

// Otherwise a queue of uploads would have each handler run, and then be rolled back.
func TestRequestsAndReplaysLeaveRoomForTheResponseOfWorkThatIsDone(t *testing.T) {
	const size = mib - 1000
	s := serve(t, idemhttp.Config{TempDir: t.TempDir(), TotalMemoryBytes: 1, TotalDiskBytes: 8 * mib}, sized)
	s.fresh(request{}.with("X-Size", fmt.Sprint(size)), 200)
	defer s.readSlowly(10, size, func(int) string { return "k" })()
	testdb.Equal(t, "an upload", s.statusOn(s.dial(mib, "")), 503)
	s.fresh(request{key: "new"}.with("X-Size", fmt.Sprint(size)), 200)
}

func TestARouteWithALargerTotalDoesNotUseUpThatOfAnother(t *testing.T) {
	large := serve(t, idemhttp.Config{TempDir: t.TempDir(), TotalMemoryBytes: 1, TotalDiskBytes: 40 * mib}, sized)
	defer large.readSlowly(10, mib, strconv.Itoa)()
	upload := request{body: strings.Repeat("x", 2*mib)}
	serve(t, idemhttp.Config{TempDir: t.TempDir(), TotalDiskBytes: 4 * mib}, sized).fresh(upload, 200)

	same := serve(t, idemhttp.Config{TempDir: t.TempDir(), TotalDiskBytes: 40 * mib}, sized)
	testdb.Equal(t, "with the same total", same.statusOn(same.dial(25*mib, "")), 503)
}

func TestIdleConnectionsKeepNoResponse(t *testing.T) {
	const clients = 3
	var running sync.WaitGroup
	running.Add(clients)
	s := serve(t, idemhttp.Config{}, func(w http.ResponseWriter, r *http.Request) {
		running.Done()
		running.Wait() // so each has a connection of its own
		sized(w, r)
	})
	before := liveHeap()
	testdb.Equal(t, "served", s.readSlowly(clients, 4*mib, strconv.Itoa)(), clients)
	if grown := liveHeap() - before; grown > 3*mib {
		t.Errorf("the heap has grown by %d bytes", grown)
	}
}

func TestWhatAHandlerHasReadBeforeItsTxNeedsNoRoom(t *testing.T) {
	s := newService(t, testdb.New(t))
	s.listen(s.wrap(idemhttp.Config{TempDir: filepath.Join(t.TempDir(), "missing")}, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		s.handler(sized).ServeHTTP(w, r)
	})))
	s.fresh(request{noKey: true, body: strings.Repeat("x", 2*mib)}, 200)
}

func TestAHelperFreesItsBodiesAtWrite(t *testing.T) {
	helper, err := idemhttp.NewHelper(idemhttp.Config{Scope: tenant, TempDir: t.TempDir(), TotalDiskBytes: 3 * mib})
	testdb.Must(t, err)
	for range 3 {
		req, ok := helper.Read(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", io.LimitReader(zeros{}, 2*mib)))
		if !ok {
			t.Fatal("there is no room")
		}
		req.Write(pgidem.Result[idemhttp.Response]{}, nil)
	}
}
