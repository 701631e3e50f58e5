package protocol

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// Purge is pgidem.Purge on either driver.
func Purge[O ~func(*Settings) error](ctx context.Context, d Database, opts []O) (int64, error) {
	settings, err := purgeSettings(d, opts)
	if err != nil {
		return 0, err
	}
	return purge(ctx, d, settings)
}

// PurgeEvery is pgidem.PurgeEvery on either driver.
func PurgeEvery[O ~func(*Settings) error](ctx context.Context, d Database, interval time.Duration, opts []O) error {
	if interval <= 0 {
		return fmt.Errorf("pgidem: PurgeEvery: the interval %v is not positive", interval)
	}
	settings, err := purgeSettings(d, opts)
	if err != nil {
		return err
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		if _, err := purge(ctx, d, settings); err != nil && ctx.Err() == nil {
			slog.ErrorContext(ctx, "pgidem: purge failed", "error", err)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return nil
		}
	}
}

func purgeSettings[O ~func(*Settings) error](d Database, opts []O) (*Settings, error) {
	if err := d.Check(); err != nil {
		return nil, err
	}
	var settings Settings
	err := Apply(&settings, opts)
	return &settings, err
}

func purge(ctx context.Context, d Database, settings *Settings) (deleted int64, err error) {
	if settings.Observer != nil {
		defer func(start time.Time) {
			event := Event{Outcome: Purged, Operation: "pgidem.purge", Duration: time.Since(start), Deleted: deleted, Err: err}
			if err != nil {
				event.Outcome = Error
			}
			settings.Observer(ctx, event)
		}(time.Now())
	}
	for reached := "-infinity"; ; {
		var batch int64
		if err := d.queryRow(ctx, Statement{SQL: db.PurgeBatch, Args: []any{settings.BatchSize, reached}, Dest: []any{&batch, &reached}}); err != nil {
			return deleted, Explain("purge", err)
		}
		if deleted += batch; batch < int64(settings.BatchSize) {
			return deleted, nil
		}
	}
}
