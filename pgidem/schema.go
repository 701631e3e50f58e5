package pgidem

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/onpgx"
	"github.com/pgidem/idempotency/pgidem/internal/upkeep"
)

// CheckSchema returns nil if the database has the schema that this version needs,
// however it was applied, and [ErrNotMigrated] if not. A newer schema passes, so
// that two releases can run side by side. Call it at start-up.
func CheckSchema(ctx context.Context, pool *pgxpool.Pool) error {
	return upkeep.CheckSchema(ctx, onpgx.Pool{Pgx: pool})
}
