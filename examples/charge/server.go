package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// A server is a process of its own, so that it can crash.
const (
	apiEnv   = "CHARGE_SERVER_API"
	crashEnv = "CHARGE_SERVER_CRASH"
)

// serve prints its URL, and serves until its input ends.
func serve(ctx context.Context, api string) error {
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		return err
	}
	defer pool.Close()
	s := &shop{db: pgidem.NewDB(pool), provider: provider{url: api, crashes: os.Getenv(crashEnv) == "true"}}
	if s.jobs, err = river.NewClient(riverpgxv5.New(pool), &river.Config{}); err != nil {
		return err
	}
	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{
		Scope:      idemhttp.SingleTenant,
		RequireKey: true,
		// This is also how long a Call may take, and so how long a retry waits after a crash. The default is a minute.
		Options: []pgidem.Option{pgidem.WithIdleTimeout(2 * time.Second)},
	})
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := &http.Server{Handler: idempotent(http.HandlerFunc(s.pay)), ReadTimeout: time.Minute}
	defer server.Close()
	go server.Serve(listener) //nolint:errcheck // the client would fail
	fmt.Printf("http://%s\n", listener.Addr())
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

// startServer runs serve in a new process.
func startServer(ctx context.Context, database, api string, crashes bool) (url string, stop func(), err error) {
	self, err := os.Executable()
	if err != nil {
		return "", nil, err
	}
	cmd := exec.CommandContext(ctx, self)
	cmd.Env, cmd.Stderr = append(os.Environ(), "DATABASE_URL="+database, apiEnv+"="+api, fmt.Sprint(crashEnv, "=", crashes)), os.Stderr
	input, _ := cmd.StdinPipe() // Start fails if these do
	output, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		return "", nil, err
	}
	url, err = bufio.NewReader(output).ReadString('\n')
	return strings.TrimSpace(url), func() {
		_ = input.Close()
		_ = cmd.Wait() // one is meant to crash
	}, err
}
