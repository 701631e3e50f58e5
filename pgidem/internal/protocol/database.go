package protocol

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"log/slog"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// A Database is a pool of either driver. One field is set.
type Database struct {
	Pool *pgxpool.Pool
	SQL  *sql.DB
}

// SQLDatabase returns the Database of db or, if db stands in for a pool, of that pool.
func SQLDatabase(db *sql.DB) Database {
	if db != nil {
		if standIn, ok := db.Driver().(*sqlConnector); ok {
			return standIn.Database
		}
	}
	return Database{SQL: db}
}

// Check returns an error if there is no pool.
func (d Database) Check() error {
	if d == (Database{}) {
		return ErrNilPool
	}
	return nil
}

func (d Database) usage() (used, size int) {
	if d.Pool != nil {
		stat := d.Pool.Stat()
		return int(stat.AcquiredConns()), int(stat.MaxConns())
	}
	stats := d.SQL.Stats()
	return stats.InUse, stats.MaxOpenConnections
}

// Session returns a transaction of its own on d or, under idemtest, a savepoint in
// the test's transaction. A nil logger stands for slog.Default.
func (d Database) Session(ctx context.Context, logger *slog.Logger) Session {
	innermost := attemptIn(ctx)
	if innermost.find(func(a *Attempt) bool { return a.test && a.isOn(d) }) != nil {
		return innermost.on(d).nested(d)
	}
	if innermost.find(func(a *Attempt) bool { return a.test }) != nil {
		cmp.Or(logger, slog.Default()).WarnContext(ctx, "pgidem: the test's transaction is on another pool, so this call "+
			"commits for real; begin the transaction that idemtest is given on the service's own pool")
	}
	return d.transaction()
}

func (d Database) transaction() Session {
	if d.Pool != nil {
		return &transaction{Attempt: Attempt{db: d}}
	}
	return &sqlTransaction{Attempt: Attempt{db: d}}
}

// queryRow runs one statement in a transaction of its own. That is READ COMMITTED,
// because purges would abort each other at a stricter default level.
func (d Database) queryRow(ctx context.Context, s Statement) error {
	session := d.transaction()
	if err := session.Open(ctx, &Settings{Isolation: pgx.ReadCommitted}, []Statement{s}); err != nil {
		return err
	}
	return session.Keep(ctx, nil)
}

// pastStale repeats try while it meets a dead connection of d.SQL. After a restart of
// the server, every idle one may be dead.
func (d Database) pastStale(try func() error) error {
	err := try()
	if errors.Is(err, driver.ErrBadConn) {
		for stale := d.SQL.Stats().Idle; stale >= 0 && errors.Is(err, driver.ErrBadConn); stale-- {
			err = try()
		}
	}
	return err
}
