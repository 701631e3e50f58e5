package upkeep

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// Purge is pgidem.Purge on either driver.
func Purge(ctx context.Context, pool serve.Pool, opts protocol.Option) (int64, error) {
	var settings protocol.Settings
	if err := cmp.Or(pool.Check(), opts(&settings)); err != nil {
		return 0, err
	}
	return purge(ctx, pool, &settings)
}

// PurgeEvery is pgidem.PurgeEvery on either driver.
func PurgeEvery(ctx context.Context, pool serve.Pool, interval time.Duration, opts protocol.Option) error {
	if interval <= 0 {
		return fmt.Errorf("pgidem: PurgeEvery: the interval %v is not positive", interval)
	}
	var settings protocol.Settings
	if err := cmp.Or(pool.Check(), opts(&settings)); err != nil {
		return err
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		if _, err := purge(ctx, pool, &settings); err != nil && ctx.Err() == nil {
			slog.ErrorContext(ctx, "pgidem: purge failed", "error", err)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return nil
		}
	}
}

func purge(ctx context.Context, pool serve.Pool, settings *protocol.Settings) (deleted int64, err error) {
	if settings.Observer != nil {
		defer func(start time.Time) {
			event := protocol.Event{Outcome: protocol.Purged, Operation: "pgidem.purge", Duration: time.Since(start), Deleted: deleted, Err: err}
			if err != nil {
				event.Outcome = protocol.Error
			}
			settings.Observer(ctx, event)
		}(time.Now())
	}
	for reached := "-infinity"; ; {
		var batch int64
		if err := query(ctx, pool, db.Statement{SQL: db.PurgeBatch, Args: []any{settings.BatchSize, reached}, Dest: []any{&batch, &reached}}); err != nil {
			return deleted, fault.Explain("purge", err)
		}
		if deleted += batch; batch < int64(settings.BatchSize) {
			return deleted, nil
		}
	}
}
