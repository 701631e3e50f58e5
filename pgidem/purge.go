package pgidem

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// Purge deletes the expired rows, a transaction to a batch, and returns how many it
// deleted. After an error, the batches counted stay deleted. Any number of purges may
// run at once, and none holds up a request for longer than one batch.
func Purge(ctx context.Context, pool *pgxpool.Pool, opts ...Option) (deleted int64, err error) {
	settings, err := purgeSettings(pool, opts)
	if err != nil {
		return 0, err
	}
	return purge(ctx, pool, settings)
}

// PurgeEvery runs [Purge] now and then at every interval, for hosts without pg_cron.
// A purge that fails is logged to [slog.Default] and tried again at the next interval.
// PurgeEvery returns nil when ctx is done, or an error at once for a bad argument.
func PurgeEvery(ctx context.Context, pool *pgxpool.Pool, interval time.Duration, opts ...Option) error {
	if interval <= 0 {
		return fmt.Errorf("pgidem: PurgeEvery: the interval %v is not positive", interval)
	}
	settings, err := purgeSettings(pool, opts)
	if err != nil {
		return err
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		if _, err := purge(ctx, pool, settings); err != nil && ctx.Err() == nil {
			slog.ErrorContext(ctx, "pgidem: purge failed", "error", err)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return nil
		}
	}
}

func purgeSettings(pool *pgxpool.Pool, opts []Option) (*protocol.Settings, error) {
	if pool == nil {
		return nil, protocol.ErrNilPool
	}
	var settings protocol.Settings
	err := protocol.Apply(&settings, opts)
	return &settings, err
}

func purge(ctx context.Context, pool *pgxpool.Pool, settings *protocol.Settings) (deleted int64, err error) {
	if settings.Observer != nil {
		defer func(start time.Time) {
			event := protocol.Event{Outcome: protocol.Purged, Operation: "pgidem.purge", Duration: time.Since(start), Deleted: deleted, Err: err}
			if err != nil {
				event.Outcome = protocol.Error
			}
			settings.Observer(ctx, event)
		}(time.Now())
	}
	var batch db.PurgeBatchRow
	for {
		// At a stricter default level, purges would abort each other.
		err := pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) (err error) {
			batch, err = db.New(tx).PurgeBatch(ctx, db.PurgeBatchParams{BatchSize: settings.BatchSize, ResumeAt: batch.Reached})
			return err
		})
		if err != nil {
			return deleted, protocol.Explain("purge", err)
		}
		deleted += batch.Deleted
		if batch.Deleted < int64(settings.BatchSize) {
			return deleted, nil
		}
	}
}
