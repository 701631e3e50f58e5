//go:build unix

package devdb

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

const dockerChildEnv = "DEVDB_TEST_DOCKER"

// tryDocker is a process of its own, because testcontainers looks for an engine only
// once. short names the limits that the test means to run into.
func tryDocker(short string) {
	limits := patience{time.Minute, time.Minute, time.Minute, time.Minute}
	for name, limit := range map[string]*time.Duration{"answer": &limits.answer, "pull": &limits.pull, "ready": &limits.ready} {
		if strings.Contains(short, name) {
			*limit = time.Second
		}
	}
	if strings.Contains(short, "silent") {
		limits.silent = 0
	}
	next := source{"the next", func(context.Context) (*Server, error) { return &Server{Close: func() {}, about: "source"}, nil }}
	server, err := startFirst(context.Background(), os.Stderr, docker(os.Stderr, limits), next)
	must(err)
	server.Close()
}

// An engine speaks as much of Docker's API as testcontainers needs. It runs nothing.
type engine struct {
	// log is every container's, and exited its state.
	log    string
	exited bool
	// hangs and fails are the requests that get no answer, and an error.
	hangs, fails string
	noImage      bool
	reaper       bool
}

// serve returns the engine's address, and the count of its containers.
func (e engine) serve(t *testing.T) (host string, containers *atomic.Int64) {
	containers = new(atomic.Int64)
	server := httptest.NewUnstartedServer(nil)
	// The engine's own port stands in for those that its containers publish.
	port := server.Listener.Addr().(*net.TCPAddr).Port
	state := `{"Running":true,"Status":"running"}`
	if e.exited {
		state = `{"Status":"exited","ExitCode":1}`
	}
	id := strings.Repeat("c", 64)
	answers := map[string]string{
		"GET /info":                `{"OSType":"linux"}`,
		"GET /networks":            `[{"Name":"bridge"}]`,
		"GET /containers/json":     `[]`,
		"POST /containers/create":  `{"Id":"` + id + `"}`,
		"POST /containers/ID/exec": `{"Id":"` + id + `"}`,
		"GET /containers/ID/logs":  e.log,
		"GET /containers/ID/json": fmt.Sprintf(`{"Id":%q,"State":%s,"Config":{"Tty":true},"HostConfig":{},
			"NetworkSettings":{"Ports":{"5432/tcp":[{"HostIp":"127.0.0.1","HostPort":"%d"}]}}}`, id, state, port),
	}
	version := regexp.MustCompile(`^/v[\d.]+`)
	server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request := r.Method + " " + strings.ReplaceAll(version.ReplaceAllString(r.URL.Path, ""), id, "ID")
		w.Header().Set("Api-Version", "1.47")
		w.Header().Set("Content-Type", "application/json")
		if request == "POST /containers/create" && !e.reaper {
			if body, _ := io.ReadAll(r.Body); !strings.Contains(string(body), `"PortBindings":{"5432/tcp":[{"HostIp":"127.0.0.1"`) {
				t.Errorf("the container is not published on loopback: %s", body)
			}
		}
		switch {
		case request == e.hangs:
			<-t.Context().Done()
		case request == e.fails:
			http.Error(w, "no space left\non device", http.StatusInternalServerError)
		case e.noImage && strings.HasPrefix(request, "GET /images/"):
			http.Error(w, "no such image", http.StatusNotFound)
		case request == "POST /exec/ID/start":
			w.Header().Set("Connection", "Upgrade")
			w.Header().Set("Upgrade", "tcp")
			w.WriteHeader(http.StatusSwitchingProtocols)
			if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
				_ = conn.Close()
			}
		default:
			containers.Add(map[string]int64{"POST /containers/create": 1, "DELETE /containers/ID": -1}[request])
			fmt.Fprint(w, cmp.Or(answers[request], "{}"))
		}
	})
	server.Start()
	t.Cleanup(server.Close)
	return "tcp://" + server.Listener.Addr().String(), containers
}

func TestDocker(t *testing.T) {
	const (
		ready   = "database system is ready to accept connections\n"
		passed  = `devdb: not using Docker: `
		next    = `devdb: using the next \(source\)\n`
		waiting = `devdb: waiting up to \S+ for Docker to (pull|start) postgres:18-alpine\n`
	)
	for name, c := range map[string]struct {
		engine
		short, want string
		slow        bool
	}{
		"works": {engine: engine{log: ready + ready, noImage: true}, want: `devdb: using Docker \(postgres:18-alpine\)\n`},
		"pull fails": {
			engine: engine{noImage: true, fails: "POST /images/create"},
			want:   passed + `.*no space left on device\n` + next,
		},
		"container exits": {
			engine: engine{log: "starting\ninitdb: error: bad\n", exited: true},
			want:   passed + `.*exited with code 1.*; its log ends with "initdb: error: bad"\n` + next,
		},
		"never ready": {
			engine: engine{log: "starting\n"}, short: "ready silent", slow: true,
			want: waiting + passed + `it did not start postgres:18-alpine in 1s: .*; its log ends with "starting"\n` + next,
		},
		"reaper never ready": {
			engine: engine{reaper: true}, short: "ready", slow: true,
			want: passed + `it did not start postgres:18-alpine in 1s: .*reaper.*\n` + next,
		},
		"pull never ends": {
			engine: engine{noImage: true, hangs: "POST /images/create"}, short: "pull silent", slow: true,
			want: waiting + passed + `it did not pull postgres:18-alpine in 1s.*\n` + next,
		},
		"hangs where no context reaches": {
			engine: engine{reaper: true, hangs: "GET /containers/json"}, short: "ready", slow: true,
			want: passed + `it did not start postgres:18-alpine in 1s\n` + next,
		},
		"never answers": {engine: engine{hangs: "GET /info"}, short: "answer", slow: true, want: next},
	} {
		t.Run(name, func(t *testing.T) {
			if c.slow {
				slow(t)
			}
			t.Parallel()
			host, containers := c.serve(t)
			child := exec.CommandContext(t.Context(), os.Args[0])
			// An empty home has no settings that name another engine, and no credentials.
			child.Env = []string{
				dockerChildEnv + "=" + cmp.Or(c.short, "none"), "HOME=" + t.TempDir(), "DOCKER_HOST=" + host,
				fmt.Sprint("TESTCONTAINERS_RYUK_DISABLED=", !c.reaper), "GOCOVERDIR=" + t.TempDir(),
			}
			output, err := child.CombinedOutput()
			if err != nil || !regexp.MustCompile("^"+c.want+"$").Match(output) {
				t.Errorf("error %v and the output\n%s\nwant\n%s", err, output, c.want)
			}
			// An engine that hangs is left to the reaper, or to its user.
			if left := containers.Load(); left != 0 && c.hangs == "" {
				t.Errorf("%d containers are left", left)
			}
		})
	}
}
