//go:build unix

// Package server is the server process of the fault tests. It prints its address, and
// "paused" whenever a request reaches the point named in its X-Pause header. X-Entry names
// the way into the library that a request takes.
package server

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"os"
	"runtime/pprof"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// Env is the variable that holds a Config, as JSON. The release's server reads it too.
const Env = "PGIDEM_TEST_SERVER"

const (
	idleTimeout = 400 * time.Millisecond
	memoryBytes = 256
	// PoolSize is the size of each of a server's two pools.
	PoolSize = 6
)

// Config is what a process is started with.
type Config struct {
	URL, TempDir string
	// HookFile gets a line from each function given to AfterCommit: a key and its body.
	HookFile string
	// Provider is the URL of the payment provider.
	Provider string
	// Broken commits the order by itself, and stores the response afterwards.
	Broken bool
}

// Stats is the answer to GET /stats.
type Stats struct {
	Goroutines, Acquired, Conns int
	Ways                        []string
}

// A Server has a pool for each driver, on one database.
type Server struct {
	Pool *pgxpool.Pool
	SQL  *sql.DB
	// ViaDB and ViaSQL find the transaction in the context, through each pool's stand-in.
	ViaDB, ViaSQL Query
	// Options are for every way in.
	Options []pgidem.Option
	// Ways answer a request with 201, 409 if its key is in flight, or 503.
	Ways map[string]http.Handler
	// Client is for calls within the process. Its idle connections count as no leak.
	Client *http.Client

	helper   *idemhttp.Helper
	provider string
	// separate is set in the broken variant.
	separate *pgxpool.Pool
	resume   chan struct{}
}

// New returns a server with the ways in that the root module has.
func New(encoded string) (*Server, error) {
	var config Config
	if err := json.Unmarshal([]byte(encoded), &config); err != nil {
		return nil, err
	}
	poolConfig, err := pgxpool.ParseConfig(config.URL)
	if err != nil {
		return nil, err
	}
	poolConfig.MaxConns = PoolSize
	maps.Copy(poolConfig.ConnConfig.RuntimeParams, map[string]string{
		"application_name": "server", "lock_timeout": "200ms", "statement_timeout": "400ms",
		"deadlock_timeout": "50ms", // or the lock timeout would hide a deadlock
	})
	s := &Server{
		SQL:      stdlib.OpenDB(*poolConfig.ConnConfig.Copy()),
		Options:  []pgidem.Option{pgidem.WithIdleTimeout(idleTimeout)},
		Client:   &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}},
		provider: config.Provider,
		resume:   make(chan struct{}),
	}
	s.SQL.SetMaxOpenConns(PoolSize)
	s.SQL.SetMaxIdleConns(PoolSize)
	if s.Pool, err = pgxpool.NewWithConfig(context.Background(), poolConfig); err != nil {
		return nil, err
	}
	s.ViaDB, s.ViaSQL = on(pgidem.NewDB(s.Pool).QueryRow), on(idemsql.NewDB(s.SQL).QueryRowContext)
	if config.Broken {
		poolConfig = poolConfig.Copy()
		poolConfig.ConnConfig.RuntimeParams["application_name"] = "broken"
		if s.separate, err = pgxpool.NewWithConfig(context.Background(), poolConfig); err != nil {
			return nil, err
		}
	}
	return s, s.addWays(config.HookFile, idemhttp.Config{
		Scope:          func(r *http.Request) (string, error) { return s.Scope(r.Context()) },
		MaxMemoryBytes: memoryBytes, TempDir: config.TempDir, Logger: slog.New(slog.DiscardHandler),
		Options: s.Options, WriteProblem: writeProblem,
	})
}

// writeProblem shows the test a problem's cause, and keeps a deadlock from passing for a 503.
func writeProblem(w http.ResponseWriter, r *http.Request, p idemhttp.Problem) {
	if failure, ok := errors.AsType[*pgconn.PgError](p.Err); ok && failure.Code == "40P01" {
		p.Status = http.StatusInternalServerError
	}
	p.Detail = fmt.Sprint(p.Err)
	idemhttp.WriteProblem(w, r, p)
}

// Serve serves until the process that started this one ends.
func (s *Server) Serve() error {
	for _, way := range []string{"middleware", "MiddlewareSQL", "Run", "idemsql.Run", "RPC: gRPC", "RPC: Connect on SQL"} {
		if s.Ways[way] != nil {
			s.Ways[way+WithSteps] = s.Ways[way]
		}
	}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /orders", func(w http.ResponseWriter, r *http.Request) {
		r = r.WithContext(WithHeader(r.Context(), r.Header))
		s.Ways[r.Header.Get("X-Entry")].ServeHTTP(pausingWriter{w, s, r}, r)
	})
	mux.HandleFunc("GET /stats", func(w http.ResponseWriter, _ *http.Request) {
		s.Client.CloseIdleConnections()
		pool, db := s.Pool.Stat(), s.SQL.Stats()
		_ = json.NewEncoder(w).Encode(Stats{
			goroutines(), int(pool.AcquiredConns()) + db.InUse, int(pool.TotalConns()) + db.OpenConnections, slices.Sorted(maps.Keys(s.Ways)),
		})
	})
	mux.HandleFunc("GET /stacks", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, stacks()) })
	mux.HandleFunc("GET /resume", func(http.ResponseWriter, *http.Request) { s.resume <- struct{}{} })
	mux.HandleFunc("GET /files/{state}", limitFiles)

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(0)
	}()
	fmt.Println(listener.Addr())
	return http.Serve(listener, mux)
}

// stacks has a paragraph for each goroutine.
func stacks() string {
	var all strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&all, 2) // a Builder cannot fail
	return all.String()
}

// goroutines leaves out the readers that pgx starts when a write is slow, as on a busy
// machine. One can stay with an idle connection until that is next used.
func goroutines() int {
	all := stacks()
	return strings.Count(all, "\n\n") + 1 - strings.Count(all, "(*BGReader).bgRead(")
}

// limitFiles makes writes to files fail, as on a full disk, or work again.
func limitFiles(w http.ResponseWriter, r *http.Request) {
	var limit syscall.Rlimit
	err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit)
	if limit.Cur = limit.Max; r.PathValue("state") == "full" {
		limit.Cur = 1
	}
	if err := errors.Join(err, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit)); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}
