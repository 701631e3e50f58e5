package devdb

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/testcontainers/testcontainers-go"
	"github.com/testcontainers/testcontainers-go/modules/postgres"
)

const image = "postgres:18-alpine"

// startContainer relies on testcontainers' reaper to remove the container if this
// process dies.
func startContainer(ctx context.Context) (*Server, error) {
	if err := pingDocker(ctx); err != nil {
		return nil, err
	}
	started, err := postgres.Run(ctx, image,
		postgres.WithPassword(rand.Text()),
		testcontainers.WithCmdArgs("-c", "max_connections=300"),
		testcontainers.WithHostConfigModifier(func(host *container.HostConfig) {
			host.PortBindings = network.PortMap{
				network.MustParsePort("5432/tcp"): {{HostIP: netip.MustParseAddr("127.0.0.1")}},
			}
		}),
		postgres.BasicWaitStrategies())
	remove := func() { _ = testcontainers.TerminateContainer(started) }
	var url string
	if err == nil {
		url, err = started.ConnectionString(ctx, "sslmode=disable")
	}
	if err != nil {
		remove()
		return nil, err
	}
	return &Server{URL: url, Close: remove, about: image}, nil
}

// pingDocker runs apart, because testcontainers panics when it finds no engine and
// does not always heed the context while it looks for one.
func pingDocker(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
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
