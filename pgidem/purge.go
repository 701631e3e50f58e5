package pgidem

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/upkeep"
)

// Purge deletes the expired rows, a transaction to a batch, and returns how many it
// deleted. After an error, the batches counted stay deleted. Any number of purges may
// run at once, and none holds up a request for longer than one batch.
func Purge(ctx context.Context, pool *pgxpool.Pool, opts ...Option) (deleted int64, err error) {
	return upkeep.Purge(ctx, onpgx.Pool{Pgx: pool}, protocol.Options(opts))
}

// PurgeEvery runs [Purge] now and then at every interval, for hosts without pg_cron.
// A purge that fails is logged to [log/slog.Default] and tried again at the next interval.
// PurgeEvery returns nil when ctx is done, or an error at once for a bad argument.
func PurgeEvery(ctx context.Context, pool *pgxpool.Pool, interval time.Duration, opts ...Option) error {
	return upkeep.PurgeEvery(ctx, onpgx.Pool{Pgx: pool}, interval, protocol.Options(opts))
}
