package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
)

// The baselines keep what pgidem keeps, under the same indexes. They are written to be
// fast: a replay is one statement, and completing is a HOT update.
const baselineSchema = `
CREATE TABLE leases (
    created_at   timestamptz NOT NULL,
    expires_at   timestamptz NOT NULL,
    leased_until timestamptz NOT NULL DEFAULT now(),
    id           uuid NOT NULL,
    scope        text COLLATE "C" NOT NULL,
    operation    text NOT NULL,
    key          text NOT NULL,
    fingerprint  bytea NOT NULL,
    result       bytea,
    PRIMARY KEY (scope, id)
);
CREATE INDEX ON leases (expires_at);
CREATE TABLE records (LIKE pgidem.keys INCLUDING ALL)`

const (
	takeLease = `
WITH taken AS (
    INSERT INTO leases VALUES (now(), now() + '24 hours', now() + '30 seconds', $2, $1, $3, $4, $5)
    ON CONFLICT DO NOTHING RETURNING leased_until
)
SELECT true, leased_until, NULL, NULL FROM taken
UNION ALL
SELECT false, leased_until, fingerprint, result FROM leases WHERE scope = $1 AND id = $2 AND expires_at > now()
LIMIT 1`
	// leased_until fences off an attempt whose lease has been taken over.
	completeLease = `UPDATE leases SET result = $4 WHERE scope = $1 AND id = $2 AND leased_until = $3`

	insertRecord = `
INSERT INTO records (scope, id, operation, key, fingerprint, result, created_at, expires_at)
VALUES ($1, $2, $3, $4, $5, $6, now(), now() + '24 hours')`
)

// viaLease commits a lease and then does the work. It stores the result in the work's
// transaction, or else apart, in a third. Taking over a stale lease is left out, because
// no measured request gets there.
func viaLease(pool *pgxpool.Pool, work pgxWork, apart bool) call {
	return func(ctx context.Context, key pgidem.Key) (bool, error) {
		id, fingerprint := hashes(key, requestBody)
		var (
			taken          bool
			until          time.Time
			stored, result []byte
		)
		err := pool.QueryRow(ctx, takeLease, key.Scope, id, key.Operation, key.Value, fingerprint).Scan(&taken, &until, &stored, &result)
		switch {
		case err != nil:
			return false, err
		case !taken && (result == nil || !bytes.Equal(stored, fingerprint)):
			return false, errors.New("in flight, or a different request")
		case !taken:
			return true, nil
		}

		complete := func(db testdb.DB, result []byte) error {
			tag, err := db.Exec(ctx, completeLease, key.Scope, id, until, result)
			if err == nil && tag.RowsAffected() != 1 {
				return errors.New("the lease was lost")
			}
			return err
		}
		result, err = inTx(ctx, pool, func(ctx context.Context, tx pgx.Tx) ([]byte, error) {
			result, err := work(ctx, tx)
			if err == nil && !apart {
				err = complete(tx, result)
			}
			return result, err
		})
		if err == nil && apart {
			err = complete(pool, result)
		}
		return false, err
	}
}

func hashes(key pgidem.Key, body []byte) (id pgtype.UUID, fingerprint []byte) {
	keySum, bodySum := sha256.Sum256([]byte(key.Operation+"\x00"+key.Value)), sha256.Sum256(body)
	return pgtype.UUID{Bytes: [16]byte(keySum[:16]), Valid: true}, bodySum[:]
}

// stored puts pgidem's format byte before a result.
func stored(result []byte) []byte { return slices.Concat([]byte{1}, result) }

// withRecord is the limit: no design, but a bound on all that keep a record. It is the plain
// transaction with one INSERT of the finished record, which travels with the COMMIT.
func withRecord(ctx context.Context, pool *pgxpool.Pool, key pgidem.Key, body []byte, work pgxWork) ([]byte, error) {
	conn, err := pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Release()
	tx, err := conn.Begin(ctx)
	if err != nil {
		return nil, err
	}
	result, err := work(ctx, tx)
	if err != nil {
		return nil, err
	}
	id, fingerprint := hashes(key, body)
	var last pgx.Batch
	last.Queue(insertRecord, key.Scope, id, key.Operation, key.Value, fingerprint, stored(result))
	last.Queue("COMMIT")
	return result, conn.SendBatch(ctx, &last).Close()
}
