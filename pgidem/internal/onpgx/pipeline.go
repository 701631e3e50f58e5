package onpgx

import (
	"cmp"
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/db"
)

func queue(batch *pgx.Batch, statements []claim.Statement) *pgx.Batch {
	for _, s := range statements {
		batch.Queue(s.SQL, s.Args...)
	}
	return batch
}

// collect reads the answers to statements and closes their batch. done counts those that succeeded.
func collect(results pgx.BatchResults, statements []claim.Statement) (done int, err error) {
	for ; done < len(statements); done++ {
		if err = collectOne(results, &statements[done]); err != nil {
			break
		}
	}
	return done, cmp.Or(err, results.Close())
}

func collectOne(results pgx.BatchResults, s *claim.Statement) error {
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

// send runs statements in tx, and then the commands in ending, in one round trip.
func send(ctx context.Context, tx pgx.Tx, statements []claim.Statement, ending ...string) (done int, err error) {
	for _, sql := range ending {
		statements = append(slices.Clip(statements), claim.Statement{SQL: sql})
	}
	return collect(tx.SendBatch(ctx, queue(&pgx.Batch{}, statements)), statements)
}

// shortcutMark is where a connection's CustomData keeps the answer of shortcutPays.
const shortcutMark = "pgidem.plain"

// shortcutPays is false where statements are planned anew each time, and on Citus, which
// answers an INSERT ... SELECT with a two-phase commit. It asks through queryRow, once.
func shortcutPays(ctx context.Context, conn *pgx.Conn, queryRow func(context.Context, string, ...any) pgx.Row) (bool, error) {
	marks := conn.PgConn().CustomData()
	if pays, known := marks[shortcutMark].(bool); known {
		return pays, nil
	}
	pays := conn.Config().DefaultQueryExecMode == pgx.QueryExecModeCacheStatement
	if pays {
		if err := queryRow(ctx, db.PlainPays, pgx.QueryExecModeExec).Scan(&pays); err != nil {
			return false, err
		}
	}
	marks[shortcutMark] = pays
	return pays, nil
}
