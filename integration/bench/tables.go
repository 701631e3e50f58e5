package main

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

// The tables that hold the designs' records.
const (
	keysTable     = "pgidem.keys"
	releasedTable = "released.keys"
	limitTable    = "records"
	leasesTable   = "leases"
)

func (b *bench) empty(ctx context.Context) error {
	return b.exec(ctx, "TRUNCATE orders, order_lines, pgidem.keys, released.keys, records, leases")
}

// addRows adds rows like those that Run stores, in order of expiry.
func (b *bench) addRows(ctx context.Context, table string, n int, ttl time.Duration) error {
	_, err := b.admin.Exec(ctx, "INSERT INTO "+table+` (scope, id, operation, key, fingerprint, result, created_at, expires_at)
		SELECT 'tenant-' || i % 100, gen_random_uuid(), 'POST /orders', lpad(i::text, 36), $3, $4, now(), clock_timestamp() + $2
		FROM generate_series(1, $1) i`, n, ttl, make([]byte, 32), stored(resultFor(0)))
	return err
}

// A census has the number of rows in each table of records.
type census map[string]int

// prefill leaves -prefill rows in each of the tables, and in the workloads' own.
func (b *bench) prefill(ctx context.Context, tables ...string) (census, error) {
	if err := b.empty(ctx); err != nil {
		return nil, err
	}
	rows := census{}
	for _, table := range tables {
		rows[table] = 0
	}
	if err := b.level(ctx, rows); err != nil {
		return nil, err
	}
	return rows, b.exec(ctx,
		fmt.Sprintf("INSERT INTO orders (item) SELECT 'tea' FROM generate_series(1, %d)", *prefill),
		"INSERT INTO order_lines SELECT id, 1, 450 FROM orders", "VACUUM ANALYZE")
}

// level brings every table up to the fullest. Most designs write to pgidem.keys and only one
// or two to each of the others, which would otherwise keep smaller indexes.
func (b *bench) level(ctx context.Context, rows census) error {
	most := slices.Max(append(slices.Collect(maps.Values(rows)), *prefill))
	for table, n := range rows {
		if err := b.addRows(ctx, table, most-n, 24*time.Hour); err != nil {
			return err
		}
		rows[table] = most
	}
	return nil
}
