package standin

import (
	"context"
	"errors"
	"net/http"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// Pgx is pgx with pgidem.DB.
func Pgx() Driver {
	sends := []verb{exec, exec, queryRow, loop, loop, peek, batch, callbacks, copyIn, copyRows}
	return Driver{
		open: openPgx, sendsOnDB: sends, sendsInTx: append([]verb{prepared}, sends...),
		nestings: []verb{nest, savepoint}, copyHasSource: true,
	}
}

func openPgx(connString string) (*service, error) {
	config, err := pgxpool.ParseConfig(connString)
	if err != nil {
		return nil, err
	}
	config.MaxConns = poolSize
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	standIn := pgidem.NewDB(pool)
	adapt := func(fn work) func(context.Context, pgx.Tx) (bool, error) {
		return func(ctx context.Context, tx pgx.Tx) (bool, error) { return true, fn(ctx, pgxHandle{tx}) }
	}
	return &service{
		pool: pgxHandle{pool}, standIn: pgxHandle{standIn}, close: pool.Close,
		inUse: func() int { return int(pool.Stat().AcquiredConns()) },
		run: func(ctx context.Context, key pgidem.Key, fn work, opts ...pgidem.Option) error {
			_, err := pgidem.Run(ctx, pool, key, nil, adapt(fn), opts...)
			return err
		},
		do: func(ctx context.Context, tx handle, key pgidem.Key, fn work) error {
			_, err := pgidem.Do(ctx, tx.(pgxHandle).tx(), key, nil, adapt(fn))
			return err
		},
		middleware: func(cfg idemhttp.Config) (func(http.Handler) http.Handler, error) {
			return idemhttp.Middleware(pool, cfg)
		},
		requestTx: func(ctx context.Context) handle { return pgxHandle{idemhttp.Tx(ctx)} },
	}, nil
}

type pgxQuerier interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	QueryRow(context.Context, string, ...any) pgx.Row
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
	Begin(context.Context) (pgx.Tx, error)
}

type pgxHandle struct{ pgxQuerier }

func (h pgxHandle) tx() pgx.Tx { return h.pgxQuerier.(pgx.Tx) }

func (h pgxHandle) exec(ctx context.Context, query string, args ...any) (int64, error) {
	tag, err := h.Exec(ctx, query, args...)
	return tag.RowsAffected(), err
}

func (h pgxHandle) queryRow(ctx context.Context, query string, args ...any) (int64, error) {
	return scanRow(h.QueryRow(ctx, query, args...).Scan)
}

func (h pgxHandle) prepared(ctx context.Context, _ bool, query string, args ...any) (int64, error) {
	if _, err := h.tx().Prepare(ctx, query, query); err != nil {
		return 0, err
	}
	return h.exec(ctx, query, args...)
}

type pgxRows struct{ pgx.Rows }

func (r pgxRows) Close() error { r.Rows.Close(); return nil }

func (h pgxHandle) query(ctx context.Context, query string, args ...any) (rows, error) {
	open, err := h.Query(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	return pgxRows{open}, nil
}

func (h pgxHandle) batch(ctx context.Context, s step, between func(), args ...any) (values []int64, err error) {
	read := func(rows pgx.Rows) error {
		_, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (int64, error) {
			between()
			n, err := scanRow(row.Scan)
			values = append(values, n)
			return n, err
		})
		between()
		return err
	}
	var b pgx.Batch
	for _, statement := range s.statements {
		if queued := b.Queue(statement.sql, args...); s.verb == callbacks {
			queued.Query(read)
		}
	}
	results := h.SendBatch(ctx, &b)
	for i := 0; s.verb == batch && i < b.Len() && err == nil; i++ {
		rows, _ := results.Query() // the rows have the error too
		err = read(rows)
	}
	err = errors.Join(err, results.Close())
	return values, err
}

func (h pgxHandle) copy(ctx context.Context, next func() []any) (int64, error) {
	return h.CopyFrom(ctx, pgx.Identifier{"cells"}, []string{"lane", "n"}, pgx.CopyFromFunc(func() ([]any, error) { return next(), nil }))
}

func (h pgxHandle) begin(ctx context.Context, v verb) (_ handle, err error) {
	var tx pgx.Tx
	options := map[verb]pgx.TxOptions{readOnly: {AccessMode: pgx.ReadOnly}, isolated: {IsoLevel: pgx.RepeatableRead}}
	if v == readOnly || v == isolated {
		tx, err = h.pgxQuerier.(interface {
			BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error)
		}).BeginTx(ctx, options[v])
	} else {
		tx, err = h.Begin(ctx)
	}
	if err != nil {
		return nil, err
	}
	return pgxHandle{tx}, nil
}

func (h pgxHandle) end(ctx context.Context, v verb) error {
	if v == commit {
		return h.tx().Commit(ctx)
	}
	return h.tx().Rollback(ctx)
}
