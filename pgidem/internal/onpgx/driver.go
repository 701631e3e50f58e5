package onpgx

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/internal/db"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/route"
)

// The states of a transaction, as Postgres reports them.
const (
	txIdle    = 'I'
	txAborted = 'E'
)

// A Driver is a transaction on a connection of pgx's. It implements session.Driver.
type Driver struct {
	Conn *pgx.Conn
	// tx is nil unless pgx knows of the transaction.
	tx pgx.Tx
	// isCallers says that tx may be a wrapper, and may end at any time. pool is then empty, unless tx was begun on a stand-in.
	isCallers bool
	pool      Pool
	hooks     hooks
	// samePool is the last other pool that was found to be as good as that of tx.
	samePool atomic.Pointer[pgxpool.Pool]
	// largeObjects is true once fn has asked for those.
	largeObjects atomic.Bool
}

// A sender is a connection, a pool or a transaction.
type sender interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
}

func (d *Driver) sender() sender {
	if d.tx != nil {
		return d.tx
	}
	return d.Conn
}

// Pool implements route.Driver.
func (d *Driver) Pool() route.Pool {
	if d.pool.Pgx == nil {
		return nil
	}
	return d.pool
}

// Send implements session.Driver.
func (d *Driver) Send(ctx context.Context, statements ...db.Statement) (done int, err error) {
	first := statements[0]
	if len(statements) == 1 && first.Dest == nil { // which may be several commands
		if _, err := d.sender().Exec(ctx, first.SQL, first.Args...); err != nil {
			return 0, err
		}
		return 1, nil
	}
	if first.SQL == db.BeginCall || first.SQL == db.BeginReading {
		return d.sendAfterBegin(ctx, statements)
	}
	return d.sendBatch(ctx, statements)
}

// sendAfterBegin sends a SAVEPOINT or a BEGIN, and what follows it. pgx prepares a whole batch before it runs any of it,
// so the first time on a connection, that statement goes ahead. Otherwise a missing schema would abort the caller's
// transaction, and a standby would refuse to prepare anything if its default level is SERIALIZABLE.
func (d *Driver) sendAfterBegin(ctx context.Context, statements []db.Statement) (done int, err error) {
	prepared, nextSQL := d.Conn.PgConn().CustomData(), statements[1].SQL
	if prepared[nextSQL] != nil {
		done, err = d.sendBatch(ctx, statements)
	} else if done, err = d.sendBatch(ctx, statements[:1]); err == nil {
		done, err = d.sendBatch(ctx, statements[1:])
		done++
	}
	prepared[nextSQL] = true
	if err != nil {
		delete(prepared, nextSQL)
	}
	return done, err
}

func (d *Driver) sendBatch(ctx context.Context, statements []db.Statement) (done int, err error) {
	return collect(d.sender().SendBatch(ctx, queue(&pgx.Batch{}, statements)), statements)
}

func queue(batch *pgx.Batch, statements []db.Statement) *pgx.Batch {
	for _, s := range statements {
		batch.Queue(s.SQL, s.Args...)
	}
	return batch
}

// collect reads the answers to statements and closes their batch. done counts those that succeeded.
func collect(results pgx.BatchResults, statements []db.Statement) (done int, err error) {
	for ; done < len(statements); done++ {
		if err = collectOne(results, &statements[done]); err != nil {
			break
		}
	}
	return done, cmp.Or(err, results.Close())
}

func collectOne(results pgx.BatchResults, s *db.Statement) error {
	if s.Dest == nil {
		_, err := results.Exec()
		return err
	}
	rows, err := results.Query()
	if err != nil {
		return err
	}
	defer rows.Close()
	return s.Scan(rows)
}

// Health implements session.Driver.
func (d *Driver) Health(context.Context, bool) error {
	// An empty batch sends nothing. Once tx is closed, a pooled connection is someone else's.
	if d.isCallers && errors.Is(d.tx.SendBatch(context.Background(), &pgx.Batch{}).Close(), pgx.ErrTxClosed) {
		return fault.ErrTxEnded
	}
	switch conn := d.Conn.PgConn(); {
	case conn.IsClosed():
		return fault.ErrConnectionLost
	case conn.IsBusy():
		return fault.ErrRowsOpen
	case conn.TxStatus() == txIdle:
		return fault.ErrTxEnded
	case conn.TxStatus() == txAborted:
		return fault.ErrAborted
	}
	return nil
}

// shortcutMark is where a connection's CustomData keeps the answer of ShortcutPays.
const shortcutMark = "pgidem.plain"

// ShortcutPays is false where statements are planned anew each time, and on Citus, which
// answers an INSERT ... SELECT with a two-phase commit. It asks once for each connection.
func (d *Driver) ShortcutPays(ctx context.Context) (bool, error) {
	data := d.Conn.PgConn().CustomData()
	if pays, known := data[shortcutMark].(bool); known {
		return pays, nil
	}
	pays := d.Conn.Config().DefaultQueryExecMode == pgx.QueryExecModeCacheStatement
	if pays {
		rows, _ := d.sender().Query(ctx, db.PlainPays, pgx.QueryExecModeExec) // the rows have the error too
		if _, err := pgx.ForEachRow(rows, []any{&pays}, func() error { return nil }); err != nil {
			return false, err
		}
	}
	data[shortcutMark] = pays
	return pays, nil
}

// Disconnect implements session.Driver.
func (d *Driver) Disconnect(ctx context.Context) {
	_ = d.Conn.Close(ctx) // the socket is closed whatever this returns
}
