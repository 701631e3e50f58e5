package protocol

import (
	"context"
	"fmt"

	"github.com/pgidem/idempotency/pgidem/internal/db"
)

// schemaVersion is the number of the newest file in package migrations.
const schemaVersion = 2

// CheckSchema is pgidem.CheckSchema on either driver.
func CheckSchema(ctx context.Context, d Database) error {
	if err := d.Check(); err != nil {
		return err
	}
	var version int
	if err := d.queryRow(ctx, Statement{SQL: db.SchemaVersion, Dest: []any{&version}}); err != nil {
		return Explain("read the schema version", err)
	}
	if version < schemaVersion {
		return fmt.Errorf("%w: found version %d, need %d", ErrNotMigrated, version, schemaVersion)
	}
	return nil
}
