// Charge makes one charge through a payment API, although the request for it is sent
// twice and the first worker dies just after the call. It takes up to half a minute,
// which is River noticing the death.
//
// It uses DATABASE_URL if that is set, and otherwise starts a throwaway Postgres. The
// payment API is a fake on loopback.
package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"

	"github.com/pgidem/idempotency/internal/devdb"
	"github.com/pgidem/idempotency/migrations"
	"github.com/pgidem/idempotency/pgidem"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	var err error
	if api := os.Getenv(apiEnv); api != "" {
		err = work(ctx, api)
	} else {
		err = run(ctx, os.Stdout)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// pay records a payment and enqueues its charge. Both commit with the key, or neither.
func pay(ctx context.Context, pool *pgxpool.Pool, jobs *river.Client[pgx.Tx], key pgidem.Key, cents int64) (pgidem.Result[int64], error) {
	return pgidem.Run(ctx, pool, key, fmt.Append(nil, cents), func(ctx context.Context, tx pgx.Tx) (id int64, err error) {
		if err := tx.QueryRow(ctx, "INSERT INTO payments (cents) VALUES ($1) RETURNING id", cents).Scan(&id); err != nil {
			return 0, err
		}
		_, err = jobs.InsertTx(ctx, tx, chargeArgs{Payment: id, Cents: cents, Key: key.Derive("charge")}, nil)
		return id, err
	})
}

func run(ctx context.Context, out io.Writer) error {
	pool, closeDB, err := devdb.Open(ctx)
	if err != nil {
		return err
	}
	defer closeDB()
	if err := migrate(ctx, pool); err != nil {
		return err
	}
	jobs, err := river.NewClient(riverpgxv5.New(pool), &river.Config{})
	if err != nil {
		return err
	}
	provider := &fakeProvider{charges: map[string]string{}}
	api := httptest.NewServer(provider)
	defer api.Close()

	var payment pgidem.Result[int64]
	key := pgidem.Key{Scope: "acme", Operation: "pay", Value: rand.Text()}
	for range 2 {
		if payment, err = pay(ctx, pool, jobs, key, 1999); err != nil {
			return err
		}
		fmt.Fprintf(out, "payment %d, replayed: %v\n", payment.Value, payment.Replayed)
	}

	self, err := os.Executable()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	for _, crash := range []string{"1", ""} {
		worker := exec.CommandContext(ctx, self)
		worker.Env = append(os.Environ(), "DATABASE_URL="+pool.Config().ConnString(), apiEnv+"="+api.URL, crashEnv+"="+crash)
		worker.Stderr = os.Stderr
		fmt.Fprintln(out, "a worker ended; error:", worker.Run())
	}

	var charge string
	if err := pool.QueryRow(ctx, "SELECT charge FROM payments WHERE id = $1", payment.Value).Scan(&charge); err != nil {
		return err
	}
	calls, charges := provider.counts()
	fmt.Fprintf(out, "calls to the API: %d, charges made: %d, recorded: %s\n", calls, charges, charge)
	return nil
}

func migrate(ctx context.Context, pool *pgxpool.Pool) error {
	migrator, err := rivermigrate.New(riverpgxv5.New(pool), nil)
	if err != nil {
		return err
	}
	if _, err := migrator.Migrate(ctx, rivermigrate.DirectionUp, nil); err != nil {
		return err
	}
	if _, err := pool.Exec(ctx, `CREATE TABLE IF NOT EXISTS payments (
		id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, cents bigint NOT NULL, charge text)`); err != nil {
		return err
	}
	return migrations.Up(ctx, pool)
}
