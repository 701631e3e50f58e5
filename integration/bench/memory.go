package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

const (
	// serverEnv has the database of a process that is to be the server.
	serverEnv = "PGIDEM_BENCH_SERVER"
	memoryCap = 512 << 20
)

// serveIfAsked runs a server on default settings, in a process whose memory is all its own.
func serveIfAsked() {
	url := os.Getenv(serverEnv)
	if url == "" {
		return
	}
	pool, err := connect(context.Background(), url, 32)
	wrap, configErr := idemhttp.Middleware(pool, idemhttp.Config{Scope: idemhttp.SingleTenant, Logger: quiet})
	listener, listenErr := net.Listen("tcp", "127.0.0.1:0")
	if err := errors.Join(err, configErr, listenErr); err != nil {
		log.Fatal(err)
	}
	fmt.Println(listener.Addr())
	work := small.existingOnPgx(pgidem.NewDB(pool))
	log.Fatal(http.Serve(listener, wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		result, err := work(r.Context())
		if r.URL.Path == "/export" {
			result = make([]byte, 8e6)
		}
		respond(w, r, result, err)
	}))))
}

// A flood is many clients that each send the same request, and never read past the status.
type flood struct {
	name, path string
	clients    int
	// length is that of the body, of which they send the first sent bytes.
	length, sent int
}

var floods = []flood{
	{"Send 1 MB", "/orders", 1000, 1e6, 1e6},
	{"Stall halfway through 1 MB", "/orders", 1000, 1e6, 5e5},
	{"Replay 8 MB, and do not read it", "/export", 100, 0, 0},
}

func (b *bench) memory(ctx context.Context) error {
	factors, err := numbers("-crowds", *crowds)
	if err != nil {
		return err
	}
	table("Memory of a server", "Clients that | Clients | Served | 503 | Peak MiB | Small requests served meanwhile")
	for _, factor := range factors {
		for _, f := range floods {
			f.clients *= factor
			if err := b.flood(ctx, f); err != nil {
				return fmt.Errorf("%s: %w", f.name, err)
			}
		}
	}
	return nil
}

func (b *bench) flood(ctx context.Context, f flood) error {
	dir, err := os.MkdirTemp("", "bench")
	if err != nil {
		return err
	}
	defer os.Remove(dir)
	server := exec.CommandContext(ctx, os.Args[0])
	server.Env, server.Stderr = append(os.Environ(), serverEnv+"="+b.url, "TMPDIR="+dir), os.Stderr
	out, err := server.StdoutPipe()
	if err := errors.Join(err, server.Start()); err != nil {
		return err
	}
	defer func() { _, _ = server.Process.Kill(), server.Wait() }()
	var address string
	if _, err := fmt.Fscan(out, &address); err != nil {
		return err
	}

	var statuses [600]atomic.Int64
	sent, hangUp, err := f.start(address, func(status int) { statuses[status].Add(1) })
	if err != nil {
		return err
	}
	tried, served := probe(ctx, viaURL("http://"+address), sent)
	peak, err := peakMemory(server.Process.Pid)
	fmt.Printf("| %s | %d | %d | %d | %d | %d of %d |\n", f.name, f.clients,
		statuses[http.StatusCreated].Load(), statuses[http.StatusServiceUnavailable].Load(), peak>>20, served, tried)
	if hangUp(); err != nil || peak > memoryCap || served < tried {
		return errors.Join(errors.New("the server has passed its cap, or has failed a small request"), err)
	}
	for start := time.Now(); testdb.OpenFiles(server.Process.Pid, dir) > 0; time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			return errors.New("temporary files are left")
		}
	}
	return nil
}

// start connects all clients, and then lets them send at once. sent is closed when none has more to do.
func (f flood) start(address string, answered func(status int)) (sent <-chan struct{}, hangUp func(), err error) {
	var conns []net.Conn
	hangUp = func() {
		for _, conn := range conns {
			_ = conn.Close()
		}
	}
	for range 1 + f.clients {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			hangUp()
			return nil, nil, err
		}
		conns = append(conns, conn)
	}
	body, replayed := make([]byte, f.sent), lastKey.Add(1)
	send := func(conn net.Conn, key int64) {
		// These fail if the request is refused.
		_, _ = fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: bench\r\nIdempotency-Key: %d\r\nContent-Length: %d\r\n\r\n", f.path, key, f.length)
		_, _ = conn.Write(body)
	}
	if f.length == 0 {
		send(conns[0], replayed)
		statusOn(conns[0])
	}
	var clients sync.WaitGroup
	for _, conn := range conns[1:] {
		key := replayed
		if f.length > 0 {
			key = lastKey.Add(1)
		}
		clients.Go(func() { send(conn, key) })
		if await := func() { answered(statusOn(conn)) }; f.sent == f.length {
			clients.Go(await)
		} else {
			go await() // which is for ever, unless it is refused
		}
	}
	done := make(chan struct{})
	go func() {
		clients.Wait()
		time.Sleep(seconds(2))
		close(done)
	}()
	return done, hangUp, nil
}

// statusOn returns 0 if there is no answer.
func statusOn(conn io.Reader) (status int) {
	_, _ = fmt.Fscanf(bufio.NewReaderSize(conn, 16), "HTTP/1.1 %3d", &status)
	return status
}

// probe sends small requests, one after another, until done.
func probe(ctx context.Context, send call, done <-chan struct{}) (tried, served int) {
	for over := false; !over; tried++ {
		select {
		case <-done:
			over = true
		case <-time.After(100 * time.Millisecond):
		}
		if send.first(ctx) == nil {
			served++
		}
	}
	return tried, served
}

// peakMemory is the most that a process has had resident. It needs Linux.
func peakMemory(pid int) (bytes int64, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err == nil {
		_, rest, _ := strings.Cut(string(status), "VmHWM:")
		_, err = fmt.Sscan(rest, &bytes)
	}
	return bytes << 10, err
}
