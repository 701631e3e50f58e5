package onpgx

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// A StandIn is what pgidem.DB is made of. Its methods are those of a pool.
type StandIn struct {
	Pool       Pool
	joiner     lend.Joiner
	warnUnsure sync.Once
}

// route makes a call on the attempt that ctx joins. If joined is false, the pool is to be used.
func route[T any](ctx context.Context, s *StandIn, call func(*guard) (T, error)) (value T, joined bool, err error) {
	joined, err = s.joiner.Route(ctx, s.Pool, func(loan *lend.Loan) (err error) {
		l := loan.Conn.(*lent)
		if l.unsure.Load() {
			s.warnUnsure.Do(func() {
				slog.WarnContext(ctx, "pgidem: DB joins a transaction that has its host, database and user, but cannot tell whether that is "+
					"from its own pool or from one with other hooks; begin the transaction on DB")
			})
		}
		value, err = call(l.guarded(loan.DBHandle()))
		return err
	})
	return value, joined, err
}

// Exec is pgidem.DB.Exec.
func (s *StandIn) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	if tag, joined, err := route(ctx, s, func(g *guard) (pgconn.CommandTag, error) { return g.Exec(ctx, sql, args...) }); joined {
		return tag, err
	}
	return s.direct(ctx).Exec(ctx, sql, args...)
}

// Query is pgidem.DB.Query.
func (s *StandIn) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	if rows, joined := s.query(ctx, sql, args); joined {
		return rows, rows.Err()
	}
	return s.direct(ctx).Query(ctx, sql, args...)
}

// QueryRow is pgidem.DB.QueryRow.
func (s *StandIn) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	if rows, joined := s.query(ctx, sql, args); joined {
		return firstRow{rows}
	}
	return s.direct(ctx).QueryRow(ctx, sql, args...)
}

func (s *StandIn) query(ctx context.Context, sql string, args []any) (_ pgx.Rows, joined bool) {
	rows, joined, err := route(ctx, s, func(g *guard) (pgx.Rows, error) { return g.Query(ctx, sql, args...) })
	if err != nil {
		rows, _ = failedRows(err)
	}
	return rows, joined
}

// SendBatch is pgidem.DB.SendBatch.
func (s *StandIn) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	switch results, joined, err := route(ctx, s, func(g *guard) (pgx.BatchResults, error) { return g.sendBatch(ctx, b) }); {
	case err != nil:
		return pgx.FailedBatchResults(b, err)
	case joined:
		return results
	}
	return s.direct(ctx).SendBatch(ctx, b)
}

// CopyFrom is pgidem.DB.CopyFrom.
func (s *StandIn) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	if n, joined, err := route(ctx, s, func(g *guard) (int64, error) { return g.CopyFrom(ctx, table, columns, source) }); joined {
		return n, err
	}
	return s.direct(ctx).CopyFrom(ctx, table, columns, source)
}

// BeginTx is pgidem.DB.BeginTx.
func (s *StandIn) BeginTx(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	nested := lend.TxOptions{Level: string(options.IsoLevel), ReadOnly: options.AccessMode == pgx.ReadOnly}
	tx, joined, err := route(ctx, s, func(g *guard) (_ pgx.Tx, err error) {
		if options.BeginQuery != "" || options.CommitQuery != "" || options.DeferrableMode == pgx.Deferrable {
			return nil, errors.New("pgidem: BeginTx nests inside an attempt, where it cannot be DEFERRABLE or have a BeginQuery or CommitQuery")
		}
		g.handle, err = s.joiner.Begin(ctx, g.lent.loan, nested)
		return g, err
	})
	switch {
	case !joined:
		return s.beginOnPool(ctx, options)
	case err != nil:
		return nil, err
	}
	return tx, nil
}
