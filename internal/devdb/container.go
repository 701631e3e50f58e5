package devdb

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/testcontainers/testcontainers-go"
	tclog "github.com/testcontainers/testcontainers-go/log"
	"github.com/testcontainers/testcontainers-go/modules/postgres"
)

const image = "postgres:18-alpine"

// patience is how long the steps of starting a container may take.
type patience struct {
	// silent is the time after which the user is told of the wait.
	silent time.Duration
	// ready starts once the image is there, and covers testcontainers' reaper too.
	answer, pull, ready time.Duration
}

var defaultPatience = patience{silent: 5 * time.Second, answer: 3 * time.Second, pull: 3 * time.Minute, ready: 20 * time.Second}

// cleanUp bounds what follows a failure: reading the container's log, and removing it.
const cleanUp = 5 * time.Second

// quiet keeps testcontainers from logging every step. The logger is global, and some of
// its lines pass by the one that a container is given.
var quiet = sync.OnceFunc(func() { tclog.SetDefault(slog.NewLogLogger(slog.DiscardHandler, slog.LevelInfo)) })

func docker(log io.Writer, limits patience) source {
	return source{"Docker", func(ctx context.Context) (*Server, error) {
		quiet()
		if err := pingDocker(ctx, limits.answer); err != nil {
			return nil, err
		}
		server, err := awaitContainer(ctx, log, limits)
		if err != nil {
			return nil, passedOver(strings.Join(strings.Fields(err.Error()), " "))
		}
		return server, nil
	}}
}

// awaitContainer keeps to the limits even where testcontainers does not heed the context.
func awaitContainer(ctx context.Context, log io.Writer, limits patience) (*Server, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var (
		server       *Server
		err          error
		pulled, done = make(chan struct{}), make(chan struct{})
	)
	go func() {
		defer close(done)
		server, err = startContainer(ctx, sync.OnceFunc(func() { close(pulled) }))
	}()

	step, limit := "pull", limits.pull
	notice, deadline := time.After(limits.silent), time.After(limit)
	for pulling := pulled; ctx.Err() == nil; {
		select {
		case <-done:
			return server, err
		case <-pulling:
			step, limit = "start", limits.ready
			pulling, deadline = nil, time.After(limit)
		case <-notice:
			fmt.Fprintf(log, "devdb: waiting up to %v for Docker to %s %s\n", limit, step, image)
		case <-deadline:
			cancel(fmt.Errorf("it did not %s %s in %v", step, image, limit))
		case <-ctx.Done():
		}
	}
	select {
	case <-done:
		if err == nil {
			return server, nil
		}
		return nil, fmt.Errorf("%w: %w", context.Cause(ctx), err)
	case <-time.After(cleanUp):
		return nil, context.Cause(ctx)
	}
}

// startContainer relies on testcontainers' reaper to remove the container if this
// process dies.
func startContainer(ctx context.Context, pulled func()) (*Server, error) {
	started, err := postgres.Run(ctx, image,
		postgres.WithPassword(rand.Text()),
		testcontainers.WithCmdArgs("-c", "max_connections=300"),
		testcontainers.WithHostConfigModifier(onLoopback),
		testcontainers.WithAdditionalLifecycleHooks(testcontainers.ContainerLifecycleHooks{
			PreCreates: []testcontainers.ContainerRequestHook{func(context.Context, testcontainers.ContainerRequest) error {
				pulled()
				return nil
			}},
		}),
		postgres.BasicWaitStrategies())
	// Nothing in it is worth a clean shutdown.
	remove := func() { _ = testcontainers.TerminateContainer(started, testcontainers.StopTimeout(0)) }
	var url string
	if err == nil {
		url, err = started.ConnectionString(ctx, "sslmode=disable")
	}
	if err == nil {
		return &Server{URL: url, Close: remove, about: image}, nil
	}
	if started != nil {
		if line := lastLogLine(ctx, started); line != "" {
			err = fmt.Errorf("%w; its log ends with %q", err, line)
		}
		remove()
	}
	return nil, err
}

// onLoopback publishes Postgres to this host only. It speaks the JSON of Docker's API,
// because the module that HostConfig comes from depends on the version of testcontainers.
func onLoopback[HostConfig any](host *HostConfig) {
	const bindings = `{"PortBindings": {"5432/tcp": [{"HostIp": "127.0.0.1"}]}}`
	if err := json.Unmarshal([]byte(bindings), host); err != nil {
		panic(err)
	}
}

func lastLogLine(ctx context.Context, c testcontainers.Container) string {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanUp/2)
	defer cancel()
	log, err := c.Logs(ctx)
	if err != nil {
		return ""
	}
	defer log.Close()
	all, _ := io.ReadAll(log) // a part is better than nothing
	text := strings.TrimSpace(string(all))
	return text[strings.LastIndexByte(text, '\n')+1:]
}

// pingDocker runs apart, because testcontainers panics when it finds no engine and
// does not always heed the context while it looks for one.
func pingDocker(ctx context.Context, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	answer := make(chan error, 1)
	go func() {
		defer func() {
			if p := recover(); p != nil {
				answer <- fmt.Errorf("no engine: %v", p)
			}
		}()
		provider, err := testcontainers.NewDockerProvider()
		if err == nil {
			err = errors.Join(provider.Health(ctx), provider.Close())
		}
		answer <- err
	}()
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		return fmt.Errorf("no answer from the engine: %w", ctx.Err())
	}
}
