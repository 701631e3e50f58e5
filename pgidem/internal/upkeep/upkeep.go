// Package upkeep does the chores beside the calls: it checks the schema and purges expired keys.
package upkeep

import (
	"context"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// query runs one statement in a transaction of its own. That is READ COMMITTED,
// because purges would abort each other at a stricter default level.
func query(ctx context.Context, pool serve.Pool, s db.Statement) error {
	session := serve.Transaction(pool)
	if err := session.Open(ctx, &protocol.Settings{Isolation: "read committed"}, []db.Statement{s}); err != nil {
		return err
	}
	return session.Keep(ctx, nil)
}

// schemaVersion is the number of the newest file in package migrations.
const schemaVersion = 2

// CheckSchema is pgidem.CheckSchema on either driver.
func CheckSchema(ctx context.Context, pool serve.Pool) error {
	if err := pool.Check(); err != nil {
		return err
	}
	var version int64
	if err := query(ctx, pool, db.Statement{SQL: db.SchemaVersion, Dest: []any{&version}}); err != nil {
		return fault.Explain("read the schema version", err)
	}
	if version < schemaVersion {
		return fmt.Errorf("%w: found version %d, need %d", fault.ErrNotMigrated, version, schemaVersion)
	}
	return nil
}
