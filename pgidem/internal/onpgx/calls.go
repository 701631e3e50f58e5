package onpgx

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/serial"
)

// Calls are the methods that a pool and a transaction have in common.
type Calls struct {
	starter starter
	// pool is where a call goes that has not been started in an attempt.
	pool *pgxpool.Pool
}

type starter interface {
	Start(context.Context, ...db.Statement) (*attempt.Call, error)
}

// to returns where call is to be sent, and under which context.
func (c Calls) to(ctx context.Context, call *attempt.Call) (sender, context.Context) {
	if call == nil {
		return c.pool, ctx
	}
	return driverOf(call.Attempt).tx, call.Context
}

// statement leaves out the options that pgx takes before the parameters.
func statement(sql string, args []any) db.Statement {
	if len(args) > 0 {
		switch args[0].(type) {
		case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID:
			return statement(sql, args[1:])
		}
	}
	return db.Statement{SQL: sql, Args: args}
}

// send makes a call that leaves no results open.
func send[T any](ctx context.Context, c Calls, s db.Statement, send func(*attempt.Call) (T, error)) (value T, err error) {
	call, err := c.starter.Start(ctx, s)
	if err != nil {
		return value, err
	}
	if call != nil {
		err = serial.ErrPanicked // unless send returns
		defer func() { call.End(err) }()
	}
	return send(call)
}

// Exec is that of pgx.
func (c Calls) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return send(ctx, c, statement(sql, args), func(call *attempt.Call) (pgconn.CommandTag, error) {
		to, ctx := c.to(ctx, call)
		return to.Exec(ctx, sql, args...)
	})
}

// CopyFrom is that of pgx.
func (c Calls) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	// idemtest finds a write by preparing its statement. That shows nothing of a COPY, so it gets an INSERT.
	asInsert := db.Statement{SQL: "INSERT INTO " + table.Sanitize() + " DEFAULT VALUES"}
	return send(ctx, c, asInsert, func(call *attempt.Call) (int64, error) {
		if call != nil {
			source = copySource{source, call.Lock()}
		}
		to, ctx := c.to(ctx, call)
		return to.CopyFrom(ctx, table, columns, source)
	})
}

// A copySource says when the copy waits for code of fn's, which may itself be waiting for the connection.
type copySource struct {
	pgx.CopyFromSource
	lock *serial.Conn
}

func (s copySource) Next() bool {
	s.lock.Idling()
	defer s.lock.Working()
	return s.CopyFromSource.Next()
}

func (s copySource) Values() ([]any, error) {
	s.lock.Idling()
	defer s.lock.Working()
	return s.CopyFromSource.Values()
}

// Query is that of pgx.
func (c Calls) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	call, err := c.starter.Start(ctx, statement(sql, args))
	if err != nil {
		return failedRows(err)
	} else if call == nil {
		return c.pool.Query(ctx, sql, args...)
	}
	answers, err := serial.Query(ctx, call.Lock(), call, func() (serial.Source[piece], error) {
		live, err := driverOf(call.Attempt).tx.Query(call.Context, sql, args...)
		return &querySource{live: live}, err
	})
	if err != nil {
		return failedRows(err)
	}
	return newRows(call.Attempt, answers, true), nil
}

// QueryRow is that of pgx.
func (c Calls) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	rows, _ := c.Query(ctx, sql, args...) // Scan reports it
	return firstRow{rows}
}

// SendBatch is that of pgx.
func (c Calls) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	// The copy has no callbacks. Close runs those, when they can send statements of their own.
	plain, statements := *b, make([]db.Statement, b.Len())
	plain.QueuedQueries = make([]*pgx.QueuedQuery, b.Len())
	for i, query := range b.QueuedQueries {
		plain.QueuedQueries[i] = &pgx.QueuedQuery{SQL: query.SQL, Arguments: query.Arguments}
		statements[i] = statement(query.SQL, query.Arguments)
	}
	call, err := c.starter.Start(ctx, statements...)
	if err != nil {
		return pgx.FailedBatchResults(b, err)
	} else if call == nil {
		return c.pool.SendBatch(ctx, b)
	}
	answers, err := serial.Query(ctx, call.Lock(), call, func() (serial.Source[piece], error) {
		return &batchSource{live: driverOf(call.Attempt).tx.SendBatch(call.Context, &plain), left: b.Len()}, nil
	})
	if err != nil {
		return pgx.FailedBatchResults(b, err)
	}
	return &batch{attempt: call.Attempt, answers: answers, queued: b.QueuedQueries}
}
