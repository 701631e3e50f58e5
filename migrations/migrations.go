// Package migrations holds pgidem's schema as goose SQL files.
//
// Apply them in one of three ways: call [Up], point the goose CLI at this folder, or
// copy the files into a service's own goose folder. pgidem.CheckSchema accepts any.
package migrations

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"github.com/pgidem/idempotency/migrations/internal/db"
)

//go:embed *.sql
var files embed.FS

// FS has the SQL files at its root.
var FS fs.FS = files

const versionTable = "pgidem.goose_db_version"

// Up brings the schema pgidem up to date, in one transaction on one connection. It
// keeps its versions in pgidem.goose_db_version, apart from the service's own.
//
// Any number of replicas may call Up at once, also through a transaction pooler. The
// role needs CREATE on the database, unless the schema is current: then Up changes
// nothing.
func Up(ctx context.Context, pool *pgxpool.Pool) error {
	if pool == nil {
		return errors.New("pgidem: migrate: pool is nil")
	}
	if err := up(ctx, pool); err != nil {
		return fmt.Errorf("pgidem: migrate: %w", err)
	}
	return nil
}

func up(ctx context.Context, pool *pgxpool.Pool) error {
	driverConn, err := stdlib.GetPoolConnector(pool).Connect(ctx)
	if err != nil {
		return err
	}
	defer driverConn.Close()
	conn, ok := driverConn.(*stdlib.Conn)
	if !ok {
		return fmt.Errorf("unexpected connection type %T", driverConn)
	}
	sqlDB := sql.OpenDB(pinned{conn})
	defer sqlDB.Close()
	sqlDB.SetMaxOpenConns(1)

	provider, err := goose.NewProvider(goose.DialectPostgres, sqlDB, files,
		goose.WithTableName(versionTable), goose.WithDisableGlobalRegistry(true))
	if err != nil {
		return err
	}

	// goose's session lock is unsafe behind a transaction pooler, and its table lock
	// needs a second connection. One transaction around the whole run has neither
	// fault. READ COMMITTED lets it see what the previous holder of the lock did.
	return pgx.BeginTxFunc(ctx, conn.Conn(), pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		queries := db.New(tx)
		if err := queries.LockMigrations(ctx); err != nil {
			return err
		}
		sources := provider.ListSources()
		if version, err := installedVersion(ctx, queries); err != nil || version >= sources[len(sources)-1].Version {
			return err
		}
		// The version table lives in the schema, and goose creates it first.
		if err := queries.CreateSchema(ctx); err != nil {
			return err
		}
		_, err := provider.Up(ctx)
		return err
	})
}

func installedVersion(ctx context.Context, queries *db.Queries) (int64, error) {
	if installed, err := queries.Installed(ctx); err != nil || !installed {
		return 0, err
	}
	version, err := queries.SchemaVersion(ctx)
	return int64(version), err
}
