package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem"
)

// savepoints measures an attempt that commits many transactions on its stand-in, and what it
// costs other sessions while it is open. Postgres keeps 64 for each session in shared memory.
func (b *bench) savepoints(ctx context.Context) error {
	pool, err := connect(ctx, b.url, 9)
	if err != nil {
		return err
	}
	defer pool.Close()
	counts, all := []int{1, 64, 65, 1000}, map[int]series{}
	for range *rounds {
		for _, n := range counts {
			if all[n] == nil {
				all[n] = series{}
			}
			if err := b.holdSavepoints(ctx, pool, n, all[n]); err != nil {
				return err
			}
		}
	}
	table("Transactions in one attempt", "Transactions | µs each | Others' reads of new rows, as a share of those beside one")
	for _, n := range counts {
		fmt.Printf("| %d | %.0f | %.2f |\n", n, all[n].median("each"), medianRatio(all[n]["rate"], all[1]["rate"]))
	}
	return nil
}

func (b *bench) holdSavepoints(ctx context.Context, pool *pgxpool.Pool, n int, into series) error {
	if err := b.exec(ctx, "TRUNCATE order_lines"); err != nil {
		return err
	}
	commit := small.existingOnPgx(pgidem.NewDB(pool))
	_, err := pgidem.Run(ctx, pool, keyNumber(lastKey.Add(1)), nil, func(attempt context.Context, _ pgx.Tx) ([]byte, error) {
		start := time.Now()
		for range n {
			if _, err := commit(attempt); err != nil {
				return nil, err
			}
		}
		into.add("each", float64(time.Since(start).Microseconds())/float64(n))
		// Only a row that is newer than the oldest open transaction is looked up in pg_subtrans.
		// Each of these has a transaction of its own, as a busy table's rows do.
		fillErr := b.exec(ctx, `DO $$ BEGIN FOR i IN 1..1000 LOOP
			SET LOCAL synchronous_commit = off; INSERT INTO order_lines VALUES (i, 1, 450); COMMIT; END LOOP; END $$`)
		reads, err := load(ctx, 8, func(ctx context.Context) error {
			return pool.QueryRow(ctx, "SELECT count(*) FROM order_lines").Scan(new(int64))
		}, lasting(*sample))
		into.addTiming("", reads)
		return nil, errors.Join(fillErr, err)
	})
	return err
}
