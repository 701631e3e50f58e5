package migrations

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"

	"github.com/pgidem/idempotency/migrations/internal/db"
	"github.com/pgidem/idempotency/migrations/internal/goosefile"
)

// up runs the files itself. goose would believe its version table, and neither of its
// locks suits: one is unsafe behind a transaction pooler, the other needs a second
// connection.
func up(ctx context.Context, tx *sql.Tx) error {
	all, err := goosefile.Read(files)
	if err != nil {
		return err
	}
	queries := db.New(tx)
	if err := queries.PinSearchPath(ctx); err != nil {
		return err
	}
	if err := queries.LockMigrations(ctx); err != nil {
		return err
	}
	found, err := inspect(ctx, queries)
	if err != nil {
		return err
	}

	switch {
	case found.version > len(all):
		// A later schema may have done away with any helper, but not with what was released first.
		return found.check(all[:1])
	case found.version == len(all):
		if err := found.check(all); err != nil || !found.has(writableVersionTable) {
			return err
		}
		// From too low a version, the goose CLI would go down by the wrong file.
		return record(ctx, queries, found, len(all))
	case found.version > 0 && !found.has(keysTable):
		// An empty table in place of a lost one would let every retry run again.
		return found.check(all[:found.version])
	case found.version == 0 && found.has(keysTable):
		return fmt.Errorf(`the table "keys" already exists, but %w`, found.check(all[:1]))
	case found.version == 0:
		if err := dropLeftovers(ctx, tx, found, all); err != nil {
			return err
		}
		if err := queries.CreateSchema(ctx); err != nil {
			return err
		}
	}

	// First, because calls wait from a migration's lock on the table until the commit.
	if !found.has(versionTable) {
		if err := queries.CreateVersionTable(ctx); err != nil {
			return err
		}
	}
	if err := record(ctx, queries, found, len(all)); err != nil {
		return err
	}
	for _, m := range all[found.version:] {
		// The schema exists by now, and the first file's statement would still need CREATE on the database.
		statements := strings.Replace(m.Up, "CREATE SCHEMA IF NOT EXISTS pgidem;", "", 1)
		if _, err := tx.ExecContext(ctx, statements); err != nil {
			return fmt.Errorf("apply %s.sql: %w", m.Name, err)
		}
	}
	if found, err = inspect(ctx, queries); err != nil {
		return err
	}
	return found.check(all)
}

// dropLeftovers clears the way for the first migration. Its Down, run on a later schema,
// leaves the later routines behind.
func dropLeftovers(ctx context.Context, tx *sql.Tx, found schema, all []goosefile.Migration) error {
	ours := routines(all)
	for _, part := range found.parts {
		if slices.Contains(ours, part.Name) {
			// Postgres has quoted the signature.
			if _, err := tx.ExecContext(ctx, "DROP ROUTINE "+part.Signature); err != nil {
				return err
			}
		}
	}
	return nil
}

// record makes the version table list 0 to latest, in the order that goose expects. It
// keeps the leading rows that are true.
func record(ctx context.Context, queries *db.Queries, found schema, latest int) error {
	rows, err := queries.RecordedVersions(ctx)
	if err != nil {
		return fmt.Errorf("read pgidem.goose_db_version: %w", err)
	}
	next := 0
	for next < len(rows) && next <= latest && rows[next].IsApplied && rows[next].VersionID == int64(next) {
		next++
	}
	// A table that is right, and that no publisher writes to, sees no DDL.
	if next < len(rows) || next <= latest || found.has(replicatedVersions) {
		err = queries.KeepVersionsLocal(ctx)
	}
	if err == nil && next < len(rows) {
		err = queries.ForgetVersions(ctx, rows[next].ID)
	}
	for ; err == nil && next <= latest; next++ {
		err = queries.RecordVersion(ctx, int64(next))
	}
	if err != nil {
		return fmt.Errorf("write pgidem.goose_db_version: %w", err)
	}
	return nil
}
