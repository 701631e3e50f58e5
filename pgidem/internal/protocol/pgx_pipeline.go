package protocol

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
)

// Transaction states, as Postgres reports them.
const (
	txIdle    = 'I'
	txAborted = 'E'
)

const cleanupTimeout = 5 * time.Second

// CleanupContext outlives ctx briefly: drivers send nothing under a context that
// is done, and a rollback has to be sent.
func CleanupContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
}

// queue adds statements to batch. It counts in *done those that succeed.
func queue(batch *pgx.Batch, done *int, statements ...Statement) {
	for _, s := range statements {
		batch.Queue(s.SQL, s.Args...).Fn = func(results pgx.BatchResults) (err error) {
			if s.Dest == nil {
				_, err = results.Exec()
			} else {
				err = results.QueryRow().Scan(s.Dest...)
			}
			if err == nil {
				*done++
			}
			return err
		}
	}
}

// txStatus returns the state of tx, or 0 if its connection is gone.
func txStatus(tx pgx.Tx) byte {
	// A pooled connection is someone else's once tx has ended, so that is asked first.
	// An empty batch sends nothing.
	if errors.Is(tx.SendBatch(context.Background(), &pgx.Batch{}).Close(), pgx.ErrTxClosed) {
		return txIdle
	}
	conn := tx.Conn()
	if conn == nil || conn.IsClosed() {
		return 0
	}
	return conn.PgConn().TxStatus()
}
