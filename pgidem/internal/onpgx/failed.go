package onpgx

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// closedTx answers pgx.ErrTxClosed to everything.
var closedTx = func() pgx.Tx {
	var batch pgx.Batch
	batch.BeginTx(pgx.TxOptions{})
	return pgx.FailedBatchResults(&batch, pgx.ErrTxClosed).Tx()
}()

// FailedTx returns a closed transaction whose statements give err.
func FailedTx(err error) pgx.Tx { return failedTx{closedTx, err} }

type failedTx struct {
	pgx.Tx
	err error
}

func (f failedTx) Begin(context.Context) (pgx.Tx, error) { return nil, f.err }

func (f failedTx) Exec(context.Context, string, ...any) (pgconn.CommandTag, error) {
	return pgconn.CommandTag{}, f.err
}

func (f failedTx) Query(context.Context, string, ...any) (pgx.Rows, error) { return failedRows(f.err) }

func (f failedTx) QueryRow(context.Context, string, ...any) pgx.Row {
	return pgx.FailedBatchResults(&pgx.Batch{}, f.err).QueryRow()
}
