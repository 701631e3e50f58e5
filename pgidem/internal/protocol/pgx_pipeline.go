package protocol

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
)

// The states of a transaction. But for txLost, they are as Postgres reports them.
const (
	txLost    = 0
	txIdle    = 'I'
	txAborted = 'E'
)

// queue adds statements to batch.
func queue(batch *pgx.Batch, statements ...Statement) {
	for _, s := range statements {
		batch.Queue(s.SQL, s.Args...)
	}
}

// collect reads the answers to a batch and closes it. The batch has skip statements
// before these and extra after them. done counts all that succeeded.
func collect(results pgx.BatchResults, skip int, statements []Statement, extra int) (done int, err error) {
	for ; done < skip+len(statements)+extra; done++ {
		var s Statement
		if i := done - skip; i >= 0 && i < len(statements) {
			s = statements[i]
		}
		if err = collectOne(results, &s); err != nil {
			break
		}
	}
	if closeErr := results.Close(); err == nil {
		err = closeErr
	}
	return done, err
}

func collectOne(results pgx.BatchResults, s *Statement) error {
	if s.Dest == nil {
		tag, err := results.Exec()
		if s.Affected != nil {
			*s.Affected = tag.RowsAffected()
		}
		return err
	}
	rows, err := results.Query()
	if err != nil {
		return err
	}
	defer rows.Close()
	return s.scan(rows)
}

// send runs statements in tx, and then the commands in ending, in one round trip.
func send(ctx context.Context, tx pgx.Tx, statements []Statement, ending ...string) (done int, err error) {
	batch := &pgx.Batch{QueuedQueries: make([]*pgx.QueuedQuery, 0, len(statements)+len(ending))}
	queue(batch, statements...)
	for _, sql := range ending {
		batch.Queue(sql)
	}
	return collect(tx.SendBatch(ctx, batch), 0, statements, len(ending))
}

// txStatus returns the state of tx.
func txStatus(tx pgx.Tx) byte {
	// A pooled connection is someone else's once tx has ended, so that is asked first.
	// An empty batch sends nothing.
	if errors.Is(tx.SendBatch(context.Background(), &pgx.Batch{}).Close(), pgx.ErrTxClosed) {
		return txIdle
	}
	conn := tx.Conn()
	if conn == nil || conn.IsClosed() {
		return txLost
	}
	return conn.PgConn().TxStatus()
}
