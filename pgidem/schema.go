package pgidem

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// schemaVersion is the number of the newest file in package migrations.
const schemaVersion = 2

// CheckSchema returns nil if the database has the schema that this version needs,
// however it was applied, and [ErrNotMigrated] if not. A newer schema passes, so
// that two releases can run side by side. Call it at start-up.
func CheckSchema(ctx context.Context, pool *pgxpool.Pool) error {
	if pool == nil {
		return protocol.ErrNilPool
	}
	version, err := db.New(pool).SchemaVersion(ctx)
	if err != nil {
		return protocol.Explain("read the schema version", err)
	}
	if version < schemaVersion {
		return fmt.Errorf("%w: found version %d, need %d", ErrNotMigrated, version, schemaVersion)
	}
	return nil
}
