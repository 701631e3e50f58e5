package standin

import (
	"context"
	"database/sql"
	"errors"
	"net/http"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemsql"
)

// SQL is database/sql with idemsql.NewDB. The caller registers the driver: "pgx", or
// "postgres" for lib/pq.
func SQL(name string) Driver {
	sends := []verb{exec, exec, queryRow, prepared, loop, loop, peek}
	d := Driver{
		open:      func(connString string) (*service, error) { return openSQL(name, connString) },
		sendsOnDB: sends, sendsInTx: sends, nestings: []verb{savepoint}, cancels: true,
	}
	if name == "postgres" {
		d.sendsInTx = append([]verb{copyIn, copyRows}, sends...)
	}
	return d
}

func openSQL(name, connString string) (*service, error) {
	pool, err := sql.Open(name, connString)
	if err != nil {
		return nil, err
	}
	pool.SetMaxOpenConns(poolSize)
	pool.SetMaxIdleConns(poolSize)
	standIn := idemsql.NewDB(pool)
	adapt := func(fn work) func(context.Context, *sql.Tx) (bool, error) {
		return func(ctx context.Context, tx *sql.Tx) (bool, error) {
			return true, fn(ctx, sqlHandle{db: standIn, tx: tx})
		}
	}
	return &service{
		pool: sqlHandle{db: pool}, standIn: sqlHandle{db: standIn}, close: func() { _ = standIn.Close() },
		inUse: func() int { return pool.Stats().InUse + standIn.Stats().InUse },
		run: func(ctx context.Context, key pgidem.Key, fn work, opts ...pgidem.Option) error {
			_, err := idemsql.Run(ctx, pool, key, nil, adapt(fn), opts...)
			return err
		},
		do: func(ctx context.Context, tx handle, key pgidem.Key, fn work) error {
			_, err := idemsql.Do(ctx, tx.(sqlHandle).tx, key, nil, adapt(fn))
			return err
		},
		middleware: func(cfg idemhttp.Config) (func(http.Handler) http.Handler, error) {
			return idemhttp.MiddlewareSQL(pool, cfg)
		},
		requestTx: func(ctx context.Context) handle { return sqlHandle{db: standIn, tx: idemsql.Tx(ctx)} },
	}, nil
}

// A sqlHandle is tx, or db if that is nil.
type sqlHandle struct {
	db     *sql.DB
	tx     *sql.Tx
	cancel context.CancelFunc
}

type sqlQuerier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
	PrepareContext(context.Context, string) (*sql.Stmt, error)
}

func (h sqlHandle) querier() sqlQuerier {
	if h.tx != nil {
		return h.tx
	}
	return h.db
}

func affected(result sql.Result, err error) (int64, error) {
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (h sqlHandle) exec(ctx context.Context, query string, args ...any) (int64, error) {
	return affected(h.querier().ExecContext(ctx, query, args...))
}

func (h sqlHandle) queryRow(ctx context.Context, query string, args ...any) (int64, error) {
	return scanRow(h.querier().QueryRowContext(ctx, query, args...).Scan)
}

func (h sqlHandle) prepared(ctx context.Context, onDB bool, query string, args ...any) (int64, error) {
	preparer := h.querier()
	if onDB {
		preparer = h.db
	}
	stmt, err := preparer.PrepareContext(ctx, query)
	if err != nil {
		return 0, err
	}
	defer stmt.Close()
	if onDB && h.tx != nil {
		stmt = h.tx.StmtContext(ctx, stmt)
		defer stmt.Close()
	}
	return affected(stmt.ExecContext(ctx, args...))
}

func (h sqlHandle) query(ctx context.Context, query string, args ...any) (rows, error) {
	open, err := h.querier().QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	return open, nil
}

func (sqlHandle) batch(context.Context, step, func(), ...any) ([]int64, error) {
	panic("database/sql has no batches")
}

func (h sqlHandle) copy(ctx context.Context, next func() []any) (int64, error) {
	stmt, err := h.tx.PrepareContext(ctx, "COPY cells (lane, n) FROM STDIN")
	if err != nil {
		return 0, err
	}
	for row := next(); row != nil; row = next() {
		if _, err := stmt.ExecContext(ctx, row...); err != nil {
			return 0, errors.Join(err, stmt.Close())
		}
	}
	n, err := affected(stmt.ExecContext(ctx))
	return n, errors.Join(err, stmt.Close())
}

func (h sqlHandle) begin(ctx context.Context, v verb) (handle, error) {
	ctx, cancel := context.WithCancel(ctx)
	options := map[verb]*sql.TxOptions{readOnly: {ReadOnly: true}, isolated: {Isolation: sql.LevelRepeatableRead}}
	tx, err := h.db.BeginTx(ctx, options[v])
	if err != nil {
		cancel()
		return nil, err
	}
	return sqlHandle{h.db, tx, cancel}, nil
}

func (h sqlHandle) end(_ context.Context, v verb) error {
	defer h.cancel()
	switch v {
	case commit:
		return h.tx.Commit()
	case rollback:
		return h.tx.Rollback()
	default:
		return nil // database/sql rolls back in a goroutine, which the program does not wait for
	}
}
