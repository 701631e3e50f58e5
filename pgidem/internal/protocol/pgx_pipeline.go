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

// A pipeline is a batch with room for the few statements that the library sends at once.
type pipeline struct {
	pgx.Batch
	queries  [4]pgx.QueuedQuery
	pointers [4]*pgx.QueuedQuery
}

func newPipeline() *pipeline {
	p := &pipeline{}
	p.QueuedQueries = p.pointers[:0]
	return p
}

// with adds statements, and then the commands in ending.
func (p *pipeline) with(statements []Statement, ending ...string) *pgx.Batch {
	add := func(sql string, args []any) {
		query := &p.queries[p.Len()]
		query.SQL, query.Arguments = sql, args
		p.QueuedQueries = append(p.QueuedQueries, query)
	}
	for _, s := range statements {
		add(s.SQL, s.Args)
	}
	for _, sql := range ending {
		add(sql, nil)
	}
	return &p.Batch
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
		_, err := results.Exec()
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
	return collect(tx.SendBatch(ctx, newPipeline().with(statements, ending...)), 0, statements, len(ending))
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
