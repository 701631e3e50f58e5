//go:build unix

package devdb

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/ulikunitz/xz"
)

const childEnv = "DEVDB_TEST_CHILD"

// TestMain doubles as a program that starts a server and never closes it.
func TestMain(m *testing.M) {
	if limits := os.Getenv(dockerChildEnv); limits != "" {
		tryDocker(limits)
		return
	}
	if os.Getenv(childEnv) == "" {
		os.Exit(m.Run())
	}
	server, err := Start(context.Background(), "DEVDB_TEST_URL", io.Discard)
	must(err)
	fmt.Println(server.URL)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// slow is testdb.Slow, which imports this package.
func slow(t *testing.T) {
	t.Helper()
	if os.Getenv("PGIDEM_SLOW") == "" {
		t.Skip("slow: set PGIDEM_SLOW=1 to run it")
	}
}

func binaries(t *testing.T) string {
	t.Helper()
	bin, err := Binaries()
	if err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	must(err)
	return bin
}

// tempRoot makes a new TMPDIR that the server's user can enter too.
func tempRoot(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "devdb-test-")
	must(err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	must(os.Chmod(dir, 0o755))
	t.Setenv("TMPDIR", dir)
	return dir
}

func answers(t *testing.T, url string) bool {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	if err != nil {
		return false
	}
	return conn.Close(t.Context()) == nil
}

func wantGone(t *testing.T, url, dir string) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		left, err := os.ReadDir(dir)
		must(err)
		if len(left) == 0 && !answers(t, url) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("left behind: files %v; server answers: %v", left, answers(t, url))
		}
	}
}

func TestBinariesThenURL(t *testing.T) {
	bin := binaries(t)
	t.Setenv(BinEnv, bin)
	t.Setenv("PGPORT", "1")
	dir := tempRoot(t)
	var log strings.Builder
	server, err := Start(t.Context(), "DEVDB_TEST_URL", &log)
	must(err)

	t.Setenv("DEVDB_TEST_URL", server.URL)
	given, err := Start(t.Context(), "DEVDB_TEST_URL", &log)
	must(err)
	given.Close()
	if given.URL != server.URL || !answers(t, server.URL) {
		t.Error("the user's own server was not used, or did not outlive Close")
	}
	if want := "devdb: using Postgres binaries (" + bin + ")\ndevdb: using DEVDB_TEST_URL (host 127.0.0.1)\n"; log.String() != want {
		t.Errorf("log = %q, want %q", &log, want)
	}

	server.Close()
	wantGone(t, server.URL, dir)
	if _, err := Start(t.Context(), "DEVDB_TEST_URL", &log); err == nil || !strings.Contains(err.Error(), "DEVDB_TEST_URL") {
		t.Errorf("a dead URL gave %v, want an error that names the variable", err)
	}
}

func TestNothingOutlivesASignal(t *testing.T) {
	slow(t)
	t.Setenv(BinEnv, binaries(t))
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			dir := tempRoot(t)
			child := exec.CommandContext(t.Context(), os.Args[0])
			child.Env = append(os.Environ(), childEnv+"=1")
			child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
			stdin, err := child.StdinPipe()
			must(err)
			stdout, err := child.StdoutPipe()
			must(err)
			must(child.Start())
			url, err := bufio.NewReader(stdout).ReadString('\n')
			must(err)
			if url = strings.TrimSpace(url); !answers(t, url) {
				t.Fatal("the child's server does not answer")
			}
			// To the whole group, as a terminal sends Ctrl-C.
			must(syscall.Kill(-child.Process.Pid, signal))
			_ = stdin.Close() // in case the signal is ignored, as in a background job
			_ = child.Wait()
			wantGone(t, url, dir)
		})
	}
}

// archive builds what embedded-postgres downloads: a jar around a tar.xz. Its
// programs pass control to those in bin.
func archive(bin string) []byte {
	var jar bytes.Buffer
	zipped := zip.NewWriter(&jar)
	entry, err := zipped.Create("postgres.txz")
	must(err)
	compressed, err := xz.NewWriter(entry)
	must(err)
	files := tar.NewWriter(compressed)
	for _, program := range []string{"initdb", "pg_ctl", "postgres"} {
		script := fmt.Sprintf("#!/bin/sh\nexec '%s/%s' \"$@\"\n", bin, program)
		must(files.WriteHeader(&tar.Header{Name: "bin/" + program, Mode: 0o755, Size: int64(len(script))}))
		_, err := io.WriteString(files, script)
		must(err)
	}
	must(errors.Join(files.Close(), compressed.Close(), zipped.Close()))
	return jar.Bytes()
}

func embeddedFrom(t *testing.T, repository http.HandlerFunc) source {
	t.Helper()
	server := httptest.NewServer(repository)
	t.Cleanup(server.Close)
	config := embeddedConfig().BinaryRepositoryURL(server.URL).CachePath(t.TempDir())
	return source{"embedded-postgres", func(ctx context.Context) (*Server, error) { return startEmbedded(ctx, config) }}
}

func TestFallsBackToEmbedded(t *testing.T) {
	slow(t)
	jar := archive(binaries(t))
	embedded := embeddedFrom(t, func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasSuffix(r.URL.Path, ".jar") {
			http.NotFound(w, r)
			return
		}
		_, _ = w.Write(jar)
	})
	t.Setenv(BinEnv, t.TempDir())
	dir := tempRoot(t)

	var log strings.Builder
	server, err := startFirst(t.Context(), &log, source{"Postgres binaries", startInstalled}, embedded)
	must(err)
	if !answers(t, server.URL) || !strings.Contains(log.String(), "using embedded-postgres") {
		t.Errorf("no answer, or the wrong source: %s", &log)
	}
	server.Close()
	wantGone(t, server.URL, dir)
}

func TestNamesAllItTried(t *testing.T) {
	t.Setenv(BinEnv, t.TempDir())
	_, err := startFirst(t.Context(), io.Discard, source{"Postgres binaries", startInstalled}, embeddedFrom(t, http.NotFound))
	for _, want := range []string{"Postgres binaries: " + BinEnv, "embedded-postgres: download"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v lacks %q", err, want)
		}
	}
}
