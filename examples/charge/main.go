// Charge takes payments over HTTP, and charges each once: through a decline, a provider's timeout,
// a crash after the charge, and a client that never comes back. It takes about 15 seconds.
//
// It uses DATABASE_URL if that is set, and otherwise starts a throwaway Postgres. The
// payment API is a fake on loopback.
package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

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
		err = serve(ctx, api)
	} else {
		err = run(ctx, os.Stdout)
	}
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
	if err := migrate(ctx, pool); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	fake := &fakeProvider{payments: map[string]payment{}, charges: map[string]charge{}}
	api := httptest.NewServer(fake)
	defer api.Close()
	sound, stopSound, err := startServer(ctx, pool.Config().ConnString(), api.URL, false)
	if err != nil {
		return err
	}
	defer stopSound()
	crashing, stopCrashing, err := startServer(ctx, pool.Config().ConnString(), api.URL, true)
	if err != nil {
		return err
	}
	defer stopCrashing()

	for _, story := range []struct {
		name, card string
		servers    []string
	}{
		{"a payment, sent twice", "good", []string{sound, sound}},
		{"a decline", "declined", []string{sound, sound}},
		{"the provider times out", "slow", []string{sound, sound}},
		{"the server crashes after the charge", "good", []string{crashing, sound}},
		{"the provider times out, and the client never comes back", "slow", []string{sound}},
	} {
		fmt.Fprintln(out, story.name)
		key := rand.Text()
		for _, server := range story.servers {
			fmt.Fprintln(out, " ", post(ctx, server, key, story.card))
		}
	}

	if err := settleAll(ctx, pool, api.URL); err != nil {
		return err
	}
	var statuses string
	err = pool.QueryRow(ctx, "SELECT string_agg(status, ', ' ORDER BY id) FROM (SELECT * FROM payments ORDER BY id DESC LIMIT 5) last").Scan(&statuses)
	fmt.Fprintf(out, "after the jobs: %s\ncharges at the provider: %d\n", statuses, fake.count())
	return err
}

// post sends a payment, and again for as long as that is in flight.
func post(ctx context.Context, server, key, card string) string {
	for ; ; time.Sleep(200 * time.Millisecond) {
		body := strings.NewReader(fmt.Sprintf(`{"card":%q,"cents":1999}`, card))
		req, _ := http.NewRequestWithContext(ctx, http.MethodPost, server+"/payments", body) // the URL is our own
		req.Header.Set("Idempotency-Key", key)
		response, err := http.DefaultClient.Do(req)
		if err != nil {
			return "no answer"
		}
		text, _ := io.ReadAll(response.Body)
		_ = response.Body.Close()
		if response.Header.Get("Retry-After") == "" {
			return fmt.Sprintf("%d %s, replayed: %v", response.StatusCode, strings.TrimSpace(string(text)), response.Header.Get("Idempotent-Replayed") != "")
		}
	}
}

// settleAll runs River's jobs until no payment is pending.
func settleAll(ctx context.Context, pool *pgxpool.Pool, api string) error {
	s, workers := &shop{db: pgidem.NewDB(pool), provider: provider{url: api}}, river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(s.settle))
	client, err := river.NewClient(riverpgxv5.New(pool), &river.Config{
		Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 1}}, Workers: workers, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		return err
	}
	if err := client.Start(ctx); err != nil {
		return err
	}
	defer client.Stop(context.WithoutCancel(ctx)) //nolint:errcheck // the program is ending
	for pending := true; pending && err == nil; time.Sleep(100 * time.Millisecond) {
		err = pool.QueryRow(ctx, "SELECT EXISTS (SELECT FROM payments WHERE status = 'pending')").Scan(&pending)
	}
	return err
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
		id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, cents bigint NOT NULL, status text NOT NULL DEFAULT 'pending', charge text)`); err != nil {
		return err
	}
	return migrations.Up(ctx, pool)
}
