// Consumer credits an account from a queue that delivers batches, and every message at least
// once. It uses DATABASE_URL if that is set, and otherwise starts a throwaway Postgres.
package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/migrations"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer) error {
	pool, closeDB, err := devdb.Open(ctx)
	if err != nil {
		return err
	}
	defer closeDB()
	if err := migrations.Up(ctx, pool); err != nil {
		return err
	}
	if _, err := pool.Exec(ctx, "CREATE TABLE IF NOT EXISTS consumer_credits (account text NOT NULL, cents bigint NOT NULL CHECK (cents <= 100000))"); err != nil {
		return err
	}

	account := rand.Text()
	for n, delivery := range [][]message{{
		{account, "evt-1", []byte(`{"cents":500}`)},
		{account, "evt-2", []byte(`{"cents":250}`)},
		{account, "evt-1", []byte(`{"cents":500}`)}, // the producer sent it twice
	}, {
		{account, "evt-3", []byte(`{"cents":`)},
		{account, "evt-2", []byte(`{"cents":250}`)}, // the ack was lost
		{account, "evt-1", []byte(`{"cents":999}`)}, // the producer reused an id
		{account, "evt-4", []byte(`{"cents":100}`)},
	}} {
		fmt.Fprintln(out, "delivery", n+1)
		for i, r := range consume(ctx, pool, delivery) {
			fmt.Fprintf(out, "  %s %s: %s, error: %v\n", delivery[i].ID, delivery[i].Body, r.verdict, r.err)
		}
	}
	var balance int64
	if err := pool.QueryRow(ctx, "SELECT sum(cents) FROM consumer_credits WHERE account = $1", account).Scan(&balance); err != nil {
		return err
	}
	fmt.Fprintln(out, "balance:", balance)
	return nil
}
