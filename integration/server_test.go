//go:build unix

package integration

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// This file is the server process. It prints its address, and "paused" whenever a
// request reaches the point named in its X-Pause header.

const serverEnv = "PGIDEM_TEST_SERVER"

// The points at which a request can pause.
const (
	beforeClaim = "before the claim"
	inHandler   = "inside the handler"
	afterCommit = "between commit and reply"
)

const (
	idleTimeout = 400 * time.Millisecond
	memoryBytes = 256
	serverConns = 6
)

type serverConfig struct {
	URL, TempDir string
	// Broken commits the order by itself, and stores the response afterwards.
	Broken bool
}

type serverStats struct{ Goroutines, Acquired, Conns int }

type server struct {
	pool   *pgxpool.Pool
	helper *idemhttp.Helper
	// separate is set in the broken variant.
	separate *pgxpool.Pool
	resume   chan struct{}
}

func serve(encoded string) error {
	var config serverConfig
	if err := json.Unmarshal([]byte(encoded), &config); err != nil {
		return err
	}
	poolConfig, err := pgxpool.ParseConfig(config.URL)
	if err != nil {
		return err
	}
	poolConfig.MaxConns = serverConns
	poolConfig.ConnConfig.RuntimeParams["application_name"] = "server"
	poolConfig.ConnConfig.RuntimeParams["lock_timeout"] = "200ms"
	poolConfig.ConnConfig.RuntimeParams["statement_timeout"] = "400ms"
	s := &server{resume: make(chan struct{})}
	if s.pool, err = pgxpool.NewWithConfig(context.Background(), poolConfig); err != nil {
		return err
	}
	if config.Broken {
		poolConfig = poolConfig.Copy()
		poolConfig.ConnConfig.RuntimeParams["application_name"] = "broken"
		if s.separate, err = pgxpool.NewWithConfig(context.Background(), poolConfig); err != nil {
			return err
		}
	}

	cfg := idemhttp.Config{
		Scope:          func(r *http.Request) (string, error) { s.pause(r, beforeClaim); return "", nil },
		MaxMemoryBytes: memoryBytes, TempDir: config.TempDir, Logger: slog.New(slog.DiscardHandler),
		Options: []pgidem.Option{pgidem.WithIdleTimeout(idleTimeout)},
	}
	middleware, err := idemhttp.Middleware(s.pool, cfg)
	if err != nil {
		return err
	}
	if s.helper, err = idemhttp.NewHelper(cfg); err != nil {
		return err
	}
	throughMiddleware := middleware(http.HandlerFunc(s.handle))
	mux := http.NewServeMux()
	mux.HandleFunc("POST /orders", func(w http.ResponseWriter, r *http.Request) {
		if w = (pausingWriter{w, s, r}); r.Header.Get("X-Entry") == "Do" {
			s.throughDo(w, r)
		} else {
			throughMiddleware.ServeHTTP(w, r)
		}
	})
	mux.HandleFunc("GET /stats", func(w http.ResponseWriter, _ *http.Request) {
		stat := s.pool.Stat()
		_ = json.NewEncoder(w).Encode(serverStats{runtime.NumGoroutine(), int(stat.AcquiredConns()), int(stat.TotalConns())})
	})
	mux.HandleFunc("GET /resume", func(http.ResponseWriter, *http.Request) { s.resume <- struct{}{} })
	mux.HandleFunc("GET /files/{state}", limitFiles)

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println(listener.Addr())
	go func() { // ends with the test process
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(0)
	}()
	return http.Serve(listener, mux)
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

func (s *server) pause(r *http.Request, point string) {
	if r.Header.Get("X-Pause") == point {
		fmt.Println("paused")
		<-s.resume
	}
}

type pausingWriter struct {
	http.ResponseWriter
	server *server
	r      *http.Request
}

func (w pausingWriter) WriteHeader(status int) {
	if status == http.StatusCreated {
		w.server.pause(w.r, afterCommit)
	}
	w.ResponseWriter.WriteHeader(status)
}

// work inserts an order named after the key. Its nonce makes every run's body differ.
func (s *server) work(r *http.Request, tx pgx.Tx) (idemhttp.Response, error) {
	queryRow := tx.QueryRow
	if s.separate != nil {
		queryRow = s.separate.QueryRow
	}
	var id int64
	err := queryRow(r.Context(), "INSERT INTO orders (item) VALUES ($1) RETURNING id", r.Header.Get("Idempotency-Key")).Scan(&id)
	if sql := r.Header.Get("X-SQL"); sql != "" && err == nil {
		_, err = tx.Exec(r.Context(), sql)
	}
	if err == nil {
		s.pause(r, inHandler)
	}
	return idemhttp.Response{Status: http.StatusCreated, Body: fmt.Appendf(nil, "%d %s", id, rand.Text())}, err
}

func (s *server) handle(w http.ResponseWriter, r *http.Request) {
	response, err := s.work(r, idemhttp.Tx(r.Context()))
	if err != nil {
		response = idemhttp.Response{Status: http.StatusInternalServerError}
	}
	w.WriteHeader(response.Status)
	_, _ = w.Write(response.Body)
}

func (s *server) throughDo(w http.ResponseWriter, r *http.Request) {
	req, ok := s.helper.Read(w, r)
	if !ok {
		return
	}
	defer req.Close()
	// Do leaves the timeout to its caller.
	options := pgx.TxOptions{BeginQuery: "BEGIN; SET LOCAL idle_in_transaction_session_timeout = " + strconv.FormatInt(idleTimeout.Milliseconds(), 10)}
	var result pgidem.Result[idemhttp.Response]
	err := func() error {
		tx, err := s.pool.BeginTx(r.Context(), options)
		if err != nil {
			return err
		}
		defer tx.Rollback(r.Context())
		result, err = pgidem.Do(r.Context(), tx, req.Key, req.Fingerprint,
			func(_ context.Context, tx pgx.Tx) (idemhttp.Response, error) { return s.work(r, tx) }, req.Options...)
		if err != nil {
			return err
		}
		// Cancelling a COMMIT ends its wait for the standby, and a retry then replays it.
		return tx.Commit(context.WithoutCancel(r.Context()))
	}()
	req.Write(result, err)
}
