// Package devdb provides a throwaway Postgres for examples and tests.
package devdb

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// BinEnv names a folder of Postgres binaries to use, in place of Docker and of any
// that are installed.
const BinEnv = "PGIDEM_POSTGRES_BIN"

// A Server is a running Postgres. Close stops it and removes its files, unless it is
// the user's own.
type Server struct {
	URL   string
	Close func()
	about string
}

type source struct {
	name  string
	start func(context.Context) (*Server, error)
}

// passedOver is why a source that is there did not work, in one line. The user may
// have expected it to, so this is logged even if the next source works.
type passedOver string

func (p passedOver) Error() string { return string(p) }

// Start returns the server at the URL in the variable urlEnv if that is set, and
// otherwise starts one. It writes its choice to log.
func Start(ctx context.Context, urlEnv string, log io.Writer) (*Server, error) {
	installed := source{"Postgres binaries", startInstalled}
	switch {
	// A choice that the user has made is never passed over for another.
	case os.Getenv(urlEnv) != "":
		return startFirst(ctx, log, source{urlEnv, func(ctx context.Context) (*Server, error) {
			return existing(ctx, os.Getenv(urlEnv))
		}})
	case os.Getenv(BinEnv) != "":
		return startFirst(ctx, log, installed)
	}
	server, err := startFirst(ctx, log, docker(log, defaultPatience), installed,
		source{"embedded-postgres", func(ctx context.Context) (*Server, error) {
			return startEmbedded(ctx, embeddedConfig())
		}})
	if err != nil {
		return nil, fmt.Errorf("%w\nset %s to a running Postgres, start Docker or install Postgres", err, urlEnv)
	}
	return server, nil
}

// Open is Start for an example: it returns a pool, and what closes pool and server.
func Open(ctx context.Context) (pool *pgxpool.Pool, closeAll func(), err error) {
	server, err := Start(ctx, "DATABASE_URL", os.Stderr)
	if err != nil {
		return nil, nil, err
	}
	if pool, err = pgxpool.New(ctx, server.URL); err != nil {
		server.Close()
		return nil, nil, err
	}
	return pool, func() {
		pool.Close()
		server.Close()
	}, nil
}

func startFirst(ctx context.Context, log io.Writer, sources ...source) (*Server, error) {
	tried := []error{errors.New("devdb: every source of Postgres failed")}
	for _, s := range sources {
		server, err := s.start(ctx)
		if err == nil {
			fmt.Fprintf(log, "devdb: using %s (%s)\n", s.name, server.about)
			return server, nil
		}
		if reason, ok := errors.AsType[passedOver](err); ok && ctx.Err() == nil {
			fmt.Fprintf(log, "devdb: not using %s: %s\n", s.name, reason)
		}
		tried = append(tried, fmt.Errorf("  %s: %w", s.name, err))
		if ctx.Err() != nil {
			break
		}
	}
	return nil, errors.Join(tried...)
}

func existing(ctx context.Context, url string) (*Server, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)
	return &Server{URL: url, Close: func() {}, about: "host " + conn.Config().Host}, nil
}

func startInstalled(ctx context.Context) (*Server, error) {
	bin, err := Binaries()
	if err != nil {
		return nil, err
	}
	return startThrowaway(ctx, bin)
}

func startThrowaway(ctx context.Context, bin string) (*Server, error) {
	cluster, err := newClusterIn(ctx, memoryDir(), bin, "fsync = off", "full_page_writes = off", "wal_level = minimal", "max_wal_senders = 0")
	if err != nil {
		return nil, err
	}
	return &Server{URL: cluster.URL(), Close: cluster.Close, about: bin}, nil
}
