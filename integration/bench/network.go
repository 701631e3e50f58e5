package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/lib/pq"

	"github.com/pgidem/idempotency/internal/testdb"
)

// A network counts the round trips of a pool, and adds delay to each. It works inside the
// client's connections, because a proxy would take CPU from the designs.
type network struct {
	delay time.Duration
	// held is the time, in nanoseconds, that the trips were really held up for.
	trips, held atomic.Int64
}

func connect(ctx context.Context, url string, conns int) (*pgxpool.Pool, error) {
	return new(network).connect(ctx, url, conns)
}

func (n *network) connect(ctx context.Context, url string, conns int) (*pgxpool.Pool, error) {
	config, err := pgxpool.ParseConfig(testdb.WithParam(url, "default_query_exec_mode", *mode))
	if err != nil {
		return nil, fmt.Errorf("-mode: %w", err)
	}
	config.MaxConns = int32(conns)
	config.ConnConfig.DialFunc = n.DialContext
	return pgxpool.NewWithConfig(ctx, config)
}

func (n *network) connectLibPQ(url string, conns int) (*sql.DB, error) {
	connector, err := pq.NewConnector(url)
	if err != nil {
		return nil, err
	}
	connector.Dialer(pqDialer{network: n})
	db := sql.OpenDB(connector)
	db.SetMaxOpenConns(conns)
	db.SetMaxIdleConns(conns)
	return db, nil
}

// lib/pq prefers DialContext to the methods of its Dialer.
type pqDialer struct {
	pq.Dialer
	*network
}

func (n *network) DialContext(ctx context.Context, kind, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, kind, address)
	if err != nil {
		return nil, err
	}
	alarm, err := newAlarm()
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &link{Conn: conn, network: n, alarm: alarm}, nil
}

type link struct {
	net.Conn
	*network
	alarm *alarm
	// awaited is true from when the client sends until the server answers.
	awaited atomic.Bool
	// late is by how much the last alarm overshot.
	late time.Duration
}

func (l *link) Read(p []byte) (int, error) {
	n, err := l.Conn.Read(p)
	if n > 0 {
		l.awaited.Store(false)
	}
	return n, err
}

func (l *link) Write(p []byte) (int, error) {
	if l.awaited.Swap(true) {
		return l.Conn.Write(p)
	}
	if l.trips.Add(1); l.delay > 0 {
		// Waking up takes time that a real network would not, so the next trip makes up for it.
		start := time.Now()
		due := start.Add(l.delay - l.late)
		if err := l.alarm.await(due); err != nil {
			return 0, err
		}
		l.late = min(time.Since(due), l.delay)
		l.held.Add(int64(time.Since(start)))
	}
	return l.Conn.Write(p)
}

func (l *link) Close() error { return errors.Join(l.Conn.Close(), l.alarm.Close()) }
