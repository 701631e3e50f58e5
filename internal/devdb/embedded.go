package devdb

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	embeddedpostgres "github.com/fergusstrange/embedded-postgres"
)

// embeddedConfig keeps the downloaded archive in the user's cache folder.
func embeddedConfig() embeddedpostgres.Config {
	config := embeddedpostgres.DefaultConfig().Version(embeddedpostgres.V18)
	if cache, err := os.UserCacheDir(); err == nil {
		config = config.CachePath(filepath.Join(cache, "pgidem"))
	}
	return config
}

// startEmbedded has embedded-postgres download and unpack the binaries, but runs
// them as a Cluster, which also works as root and cleans up after Ctrl-C.
func startEmbedded(ctx context.Context, config embeddedpostgres.Config) (*Server, error) {
	scratch, err := NewScratch()
	if err != nil {
		return nil, err
	}
	bin, err := unpack(ctx, config, scratch.Dir)
	var server *Server
	if err == nil {
		server, err = startThrowaway(ctx, bin)
	}
	if err != nil {
		scratch.Remove()
		return nil, err
	}
	return &Server{URL: server.URL, about: "downloaded binaries", Close: func() {
		server.Close()
		scratch.Remove()
	}}, nil
}

func unpack(ctx context.Context, config embeddedpostgres.Config, dir string) (bin string, err error) {
	// The library never removes its log file, so that has to land in dir.
	if old, ok := os.LookupEnv("TMPDIR"); ok {
		defer os.Setenv("TMPDIR", old)
	} else {
		defer os.Unsetenv("TMPDIR")
	}
	if err := os.Setenv("TMPDIR", dir); err != nil {
		return "", err
	}

	// The library has no call that only unpacks. A data folder that cannot exist
	// stops Start just after that step.
	root := filepath.Join(dir, "postgres")
	config = config.RuntimePath(root).DataPath(filepath.Join(os.DevNull, "data")).Port(0).Logger(io.Discard)
	done := make(chan error, 1)
	go func() { done <- embeddedpostgres.NewDatabase(config).Start() }()

	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	select {
	case err = <-done:
	case <-ctx.Done():
		return "", fmt.Errorf("download: %w", ctx.Err())
	}
	if bin = filepath.Join(root, "bin"); !hasServer(bin) {
		return "", fmt.Errorf("download: %w", err)
	}
	return bin, nil
}
