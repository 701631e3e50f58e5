// Package pgproxy is a loopback proxy for the Postgres protocol. It counts round
// trips, cuts connections at a chosen message, and falls silent.
package pgproxy

import (
	"bufio"
	"encoding/binary"
	"io"
	"math"
	"net"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/internal/testdb"
)

// A Message is one protocol message after start-up, with its type byte and length.
type Message struct {
	FromClient bool
	Bytes      []byte
}

// ConfirmsCommit reports whether m is the server's answer to a COMMIT.
func (m Message) ConfirmsCommit() bool {
	return !m.FromClient && m.Bytes[0] == 'C' && string(m.Bytes[5:]) == "COMMIT\x00"
}

// An Action is what the proxy does with a Message.
type Action int

// The actions. Both cuts deliver all earlier messages first.
const (
	Pass Action = iota
	CutBefore
	CutAfter
)

// A Proxy stands between clients and one server.
type Proxy struct {
	// URL is the server's connection string, pointed at the proxy.
	URL string

	listener       net.Listener
	network        string
	address        atomic.Pointer[string]
	trips, commits atomic.Int64
	filter         atomic.Pointer[func(Message) Action]
	running        sync.WaitGroup

	mu     sync.Mutex
	links  map[*link]bool
	closed bool
}

type link struct {
	client, server net.Conn
	// awaited is true from when the client sends until the server answers.
	awaited, silent atomic.Bool
}

func (l *link) close() {
	_ = l.client.Close()
	_ = l.server.Close()
}

// Start proxies the server of connString.
func Start(connString string) (*Proxy, error) {
	config, err := pgconn.ParseConfig(connString)
	if err != nil {
		return nil, err
	}
	p := &Proxy{links: map[*link]bool{}}
	network, address := pgconn.NetworkAddress(config.Host, config.Port)
	p.network = network
	p.Redirect(address)
	if p.listener, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
		return nil, err
	}
	p.URL = testdb.WithParam(connString, "host", "127.0.0.1")
	p.URL = testdb.WithParam(p.URL, "port", strconv.Itoa(p.listener.Addr().(*net.TCPAddr).Port))
	p.URL = testdb.WithParam(p.URL, "sslmode", "disable")
	p.running.Go(p.accept)
	return p, nil
}

// RoundTrips counts the times that a client has spoken after its server.
func (p *Proxy) RoundTrips() int64 { return p.trips.Load() }

// TripsOf counts the round trips of call. Its first run may prepare statements, and a driver
// may check an idle connection at any time, so the fewest of a few runs count.
func (p *Proxy) TripsOf(call func()) int64 {
	fewest := int64(math.MaxInt64)
	for range 5 {
		before := p.RoundTrips()
		call()
		fewest = min(fewest, p.RoundTrips()-before)
	}
	return fewest
}

// Commits counts the COMMITs that the server has confirmed.
func (p *Proxy) Commits() int64 { return p.commits.Load() }

// Filter has filter decide on every message from now on. nil passes them all.
func (p *Proxy) Filter(filter func(Message) Action) { p.filter.Store(&filter) }

// Redirect sends new connections to another address.
func (p *Proxy) Redirect(address string) { p.address.Store(&address) }

// Cut closes the current connections.
func (p *Proxy) Cut() { p.each((*link).close) }

// Silence drops all that the current connections carry, their closing included, as a
// network partition does. Cut ends them.
func (p *Proxy) Silence() { p.each(func(l *link) { l.silent.Store(true) }) }

// Close stops the proxy.
func (p *Proxy) Close() {
	_ = p.listener.Close()
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.Cut()
	p.running.Wait()
}

func (p *Proxy) each(do func(*link)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		do(l)
	}
}

func (p *Proxy) accept() {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			return
		}
		server, err := net.Dial(p.network, *p.address.Load())
		if err != nil {
			_ = client.Close()
			continue
		}
		l := &link{client: client, server: server}
		p.mu.Lock()
		if p.links[l] = true; p.closed {
			l.close()
		}
		p.mu.Unlock()
		p.running.Go(func() { p.forward(l, true, client, server) })
		p.running.Go(func() { p.forward(l, false, server, client) })
	}
}

func (p *Proxy) forward(l *link, fromClient bool, from, to net.Conn) {
	in, out := bufio.NewReader(from), bufio.NewWriter(to)
	defer func() {
		if !l.silent.Load() {
			_ = out.Flush()
			l.close()
			p.mu.Lock()
			delete(p.links, l)
			p.mu.Unlock()
		}
	}()

	// Only the client's first message has no type byte.
	for typed := !fromClient; ; typed = true {
		message, err := read(in, typed)
		if err != nil {
			return
		}
		if l.silent.Load() {
			continue
		}
		if wasAwaited := l.awaited.Swap(fromClient); fromClient && !wasAwaited {
			p.trips.Add(1)
		}
		if (Message{fromClient, message}).ConfirmsCommit() {
			p.commits.Add(1)
		}
		action := Pass
		if filter := p.filter.Load(); typed && filter != nil && *filter != nil {
			action = (*filter)(Message{fromClient, message})
		}
		if action != CutBefore {
			_, _ = out.Write(message) // Flush reports the error
		}
		if action != Pass || in.Buffered() == 0 && out.Flush() != nil {
			return
		}
	}
}

func read(in *bufio.Reader, typed bool) ([]byte, error) {
	start := 0
	if typed {
		start = 1
	}
	header, err := in.Peek(start + 4)
	if err != nil {
		return nil, err
	}
	message := make([]byte, start+int(binary.BigEndian.Uint32(header[start:])))
	_, err = io.ReadFull(in, message)
	return message, err
}
