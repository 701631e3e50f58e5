package onpgx

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgidem/idempotency/pgidem/internal/lend"
)

// A sender is a pool or a transaction.
type sender interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	QueryRow(context.Context, string, ...any) pgx.Row
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
}

// direct returns the pool, for a call that joins no attempt.
func (s *StandIn) direct(ctx context.Context) sender {
	if witness := lend.Astray(ctx, s.Pool); witness != nil {
		return witnessed{s.Pool.Pgx, witness}
	}
	return s.Pool.Pgx
}

// witnessed shows each statement to a lend.Witness, and changes none.
type witnessed struct {
	to      sender
	witness lend.Witness
}

func (w witnessed) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	w.witness(sql, args)
	return w.to.Exec(ctx, sql, args...)
}

func (w witnessed) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	w.witness(sql, args)
	return w.to.Query(ctx, sql, args...)
}

func (w witnessed) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	w.witness(sql, args)
	return w.to.QueryRow(ctx, sql, args...)
}

func (w witnessed) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	for _, queued := range b.QueuedQueries {
		w.witness(queued.SQL, queued.Arguments)
	}
	return w.to.SendBatch(ctx, b)
}

func (w witnessed) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	w.witness("INSERT INTO "+table.Sanitize()+" DEFAULT VALUES", nil) // Postgres does not analyse a COPY before it runs
	return w.to.CopyFrom(ctx, table, columns, source)
}
