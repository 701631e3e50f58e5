package devdb

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
)

// A Cluster is a Postgres in a temporary folder. It listens on loopback only, and
// trusts every connection.
type Cluster struct {
	Port    int
	bin     string
	scratch *Scratch
}

// NewCluster creates and starts a cluster. The settings are lines of postgresql.conf.
func NewCluster(ctx context.Context, bin string, settings ...string) (*Cluster, error) {
	return newClusterIn(ctx, "", bin, settings...)
}

func newClusterIn(ctx context.Context, parent, bin string, settings ...string) (*Cluster, error) {
	base := []string{"listen_addresses = '127.0.0.1'", "unix_socket_directories = ''", "max_connections = 300"}
	return create(ctx, parent, bin, append(base, settings...), func(c *Cluster) error {
		return c.run(ctx, "initdb", "--no-sync", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C")
	})
}

func create(ctx context.Context, parent, bin string, settings []string, fill func(*Cluster) error) (_ *Cluster, err error) {
	c := &Cluster{bin: bin}
	if c.scratch, err = newScratchIn(parent); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			c.Close()
		}
	}()
	if err := fill(c); err != nil {
		return nil, err
	}
	if err := c.configure(settings...); err != nil {
		return nil, err
	}
	// Another process may take the port between our look and Postgres's bind.
	for range 3 {
		if c.Port, err = FreePort(); err != nil {
			return nil, err
		}
		if err := c.configure(fmt.Sprintf("port = %d", c.Port)); err != nil {
			return nil, err
		}
		if err = c.Start(ctx); err == nil {
			return c, nil
		}
	}
	return nil, err
}

// URL connects to the database postgres as the superuser.
func (c *Cluster) URL() string {
	return fmt.Sprintf("postgres://postgres@127.0.0.1:%d/postgres?sslmode=disable", c.Port)
}

// Start starts a stopped cluster and waits until it accepts connections.
func (c *Cluster) Start(ctx context.Context) error {
	// Left to finish, so that the server is either up with a pid file or gone.
	err := c.run(context.WithoutCancel(ctx), "pg_ctl", "start", "--wait", "--log", c.logFile())
	if err != nil {
		log := c.Log()
		return fmt.Errorf("%w\n%s", err, log[max(0, len(log)-2000):])
	}
	return ctx.Err()
}

// Stop stops the cluster in pg_ctl's mode "fast" or "immediate".
func (c *Cluster) Stop(ctx context.Context, mode string) error {
	return c.run(ctx, "pg_ctl", "stop", "--wait", "--mode", mode)
}

// Log returns what the server has logged.
func (c *Cluster) Log() string {
	log, _ := os.ReadFile(c.logFile()) // absent until the first start
	return string(log)
}

// Close stops the cluster and removes its folder.
func (c *Cluster) Close() {
	_ = c.Stop(context.Background(), "immediate") // fails if it is not running
	c.scratch.Remove()
}

func (c *Cluster) data() string    { return filepath.Join(c.scratch.Dir, "data") }
func (c *Cluster) logFile() string { return filepath.Join(c.scratch.Dir, "log") }

func (c *Cluster) configure(settings ...string) error {
	path := filepath.Join(c.data(), "postgresql.conf")
	conf, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(conf, strings.Join(settings, "\n")+"\n"...), 0o600)
}

func (c *Cluster) run(ctx context.Context, program string, args ...string) error {
	return c.scratch.Run(ctx, filepath.Join(c.bin, program), append(args, "--pgdata", c.data())...)
}

// Ports come in turn from below the range that the kernel hands out. Otherwise any
// new connection could take the port of a cluster that a test has stopped for a while.
const firstPort, ports = 10_000, 22_000

var (
	portOffset = rand.N(ports)
	portsTried atomic.Int64
)

// FreePort returns a loopback port that was free a moment ago.
func FreePort() (port int, err error) {
	for range 100 {
		port = firstPort + (portOffset+int(portsTried.Add(1)))%ports
		var listener net.Listener
		if listener, err = net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port}); err == nil {
			return port, listener.Close()
		}
	}
	return 0, err
}
