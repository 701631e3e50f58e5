// Consumer credits an account from a queue that delivers every message at least once. It
// uses DATABASE_URL if that is set, and otherwise starts a throwaway Postgres.
package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

// A message keeps its ID when it is delivered again.
type message struct {
	Account, ID string
	Body        []byte
}

type verdict string

const (
	ack        verdict = "ack"
	redeliver  verdict = "redeliver"
	deadLetter verdict = "dead letter"
)

var errMalformed = errors.New("malformed message")

func consume(ctx context.Context, pool *pgxpool.Pool, m message) (verdict, error) {
	key := pgidem.Key{Scope: m.Account, Operation: "credit", Value: m.ID}
	_, err := pgidem.Run(ctx, pool, key, m.Body, func(ctx context.Context, tx pgx.Tx) (struct{}, error) {
		return struct{}{}, credit(ctx, tx, m)
	}, pgidem.WithTTL(14*24*time.Hour)) // longer than the queue keeps a message
	switch {
	case err == nil: // done, now or before
		return ack, nil
	case errors.Is(err, pgidem.ErrMismatch), errors.Is(err, pgidem.ErrInvalidKey), errors.Is(err, errMalformed):
		return deadLetter, err
	default: // in flight, outcome unknown, or the database is away
		return redeliver, err
	}
}

func credit(ctx context.Context, tx pgx.Tx, m message) error {
	var event struct{ Cents int64 }
	if err := json.Unmarshal(m.Body, &event); err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	_, err := tx.Exec(ctx, "INSERT INTO consumer_credits (account, cents) VALUES ($1, $2)", m.Account, event.Cents)
	return err
}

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
	if _, err := pool.Exec(ctx, "CREATE TABLE IF NOT EXISTS consumer_credits (account text NOT NULL, cents bigint NOT NULL)"); err != nil {
		return err
	}

	account := rand.Text()
	for _, m := range []message{
		{account, "evt-1", []byte(`{"cents":500}`)},
		{account, "evt-2", []byte(`{"cents":250}`)},
		{account, "evt-1", []byte(`{"cents":500}`)}, // the ack was lost
		{account, "evt-2", []byte(`{"cents":999}`)}, // the producer reused an id
	} {
		verdict, err := consume(ctx, pool, m)
		fmt.Fprintf(out, "%s %s: %s, error: %v\n", m.ID, m.Body, verdict, err)
	}
	var balance int64
	if err := pool.QueryRow(ctx, "SELECT sum(cents) FROM consumer_credits WHERE account = $1", account).Scan(&balance); err != nil {
		return err
	}
	fmt.Fprintln(out, "balance:", balance)
	return nil
}
