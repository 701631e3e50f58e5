// Package migrations holds pgidem's schema.
//
// Call [Up] or [UpSQL], give the files in [FS] to goose, or give those in [PlainFS] to
// any other tool. pgidem.CheckSchema accepts the result of each.
package migrations

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io/fs"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

//go:generate go run ./internal/generate

var (
	//go:embed *.sql
	files embed.FS
	//go:embed plain/*.sql
	plainFiles embed.FS
)

// FS has the goose files at its root. They are for goose alone: another tool runs a
// file's Down straight after its Up, which can drop every key.
var FS fs.FS = files

// PlainFS has the same migrations at its root as NNNNN_name.up.sql and
// NNNNN_name.down.sql, for golang-migrate, psql and other tools. Run each file in one
// transaction.
var PlainFS, _ = fs.Sub(plainFiles, "plain") // fails only on a malformed path

// Up brings the schema pgidem up to date, in one transaction on one connection. It goes
// by what the database holds, however that got there, and returns an error that names
// any part of the schema that has gone missing. It records the versions in
// pgidem.goose_db_version, so that the goose CLI can go down.
//
// Any number of replicas may call Up at once, also through a transaction pooler. The
// role must own the schema, or have CREATE on the database if there is none yet. A
// current or newer schema is left as it is, and needs neither.
func Up(ctx context.Context, pool *pgxpool.Pool) error {
	if pool == nil {
		return errors.New("pgidem: migrate: pool is nil")
	}
	db := stdlib.OpenDBFromPool(pool)
	defer db.Close()
	return UpSQL(ctx, db)
}

// UpSQL is [Up] for database/sql, on any Postgres driver.
func UpSQL(ctx context.Context, db *sql.DB) error {
	if db == nil {
		return errors.New("pgidem: migrate: db is nil")
	}
	err := inTransaction(ctx, db, up)
	if err == nil {
		return nil
	}
	// A driver may report a cancelled context as the server's error, or as a closed transaction.
	if ctx.Err() != nil && !errors.Is(err, ctx.Err()) {
		err = fmt.Errorf("%w: %w", ctx.Err(), err)
	}
	return fmt.Errorf("pgidem: migrate: %w", err)
}

func inTransaction(ctx context.Context, db *sql.DB, fn func(context.Context, *sql.Tx) error) error {
	// Closing a Conn waits for the rollback that a cancelled context starts in the background.
	conn, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	// READ COMMITTED lets fn see what the previous holder of its lock did.
	tx, err := conn.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err := fn(ctx, tx); err != nil {
		return err
	}
	return tx.Commit()
}
