package main

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

// What Run sent in the first release, commit 67543a5, but for the schema's name.
const (
	releasedClaim = `
SELECT outcome::text, result::bytea, created_at::timestamptz, expires_at::timestamptz
FROM released.claim($1::text, $2::uuid, $3::bigint, $4::text, $5::text, $6::bytea, $7::interval, $8::integer)`
	releasedComplete = `SELECT released.complete($1::text, $2::uuid, $3::bytea, $4::interval)::timestamptz`
)

// installRelease copies the first migration's table and functions to a schema of their own.
func (b *bench) installRelease(ctx context.Context) error {
	text, err := fs.ReadFile(migrations.PlainFS, "00001_pgidem.up.sql")
	if err != nil {
		return err
	}
	return b.exec(ctx, strings.ReplaceAll(string(text), "pgidem", "released"))
}

// viaRelease sends the release's statements in the release's round trips. It leaves out the
// release's checks in Go, so it is a little faster than the release was.
func viaRelease(pool *pgxpool.Pool, work pgxWork) call {
	ttl := pgtype.Interval{Microseconds: (24 * time.Hour).Microseconds(), Valid: true}
	return func(ctx context.Context, key pgidem.Key) (bool, error) {
		conn, err := pool.Acquire(ctx)
		if err != nil {
			return false, err
		}
		defer conn.Release()
		var (
			first, last      pgx.Batch
			outcome          string
			result           []byte
			created, expires pgtype.Timestamptz
		)
		id, fingerprint := hashes(key, requestBody)
		lock := sha256.Sum256(append(id.Bytes[:], key.Scope...))
		first.BeginTx(pgx.TxOptions{})
		first.Queue(releasedClaim, key.Scope, id, int64(binary.BigEndian.Uint64(lock[:])), key.Operation, key.Value, fingerprint, ttl, int32(60_000)).
			QueryRow(func(row pgx.Row) error { return row.Scan(&outcome, &result, &created, &expires) })
		begun := conn.SendBatch(ctx, &first)
		if err := begun.Close(); err != nil {
			return false, err
		}
		switch outcome {
		case "claimed":
		case "replayed":
			return true, begun.Tx().Rollback(ctx)
		default:
			return false, fmt.Errorf("the claim answered %q", outcome)
		}
		if result, err = work(ctx, begun.Tx()); err != nil {
			return false, err
		}
		last.Queue(releasedComplete, key.Scope, id, stored(result), ttl).QueryRow(func(row pgx.Row) error { return row.Scan(&created) })
		last.Queue("COMMIT")
		return false, conn.SendBatch(ctx, &last).Close()
	}
}
