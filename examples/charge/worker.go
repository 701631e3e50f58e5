package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
)

const (
	apiEnv   = "CHARGE_WORKER_API"
	crashEnv = "CHARGE_WORKER_CRASH"
)

type chargeArgs struct {
	Payment int64
	Cents   int64
	// Key is the same on every attempt, so the provider charges once.
	Key string
}

func (chargeArgs) Kind() string { return "charge" }

type chargeWorker struct {
	river.WorkerDefaults[chargeArgs]
	pool *pgxpool.Pool
	api  string
}

func (w *chargeWorker) Work(ctx context.Context, job *river.Job[chargeArgs]) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, w.api, strings.NewReader(fmt.Sprint(job.Args.Cents)))
	if err != nil {
		return err
	}
	req.Header.Set("Idempotency-Key", job.Args.Key)
	response, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("the payment API answered %s", response.Status)
	}
	charge, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}

	if os.Getenv(crashEnv) != "" {
		// The worst moment: the money has moved, and nothing here says so.
		os.Exit(9) //nolint:gocritic // a crash runs no deferred call
	}
	_, err = w.pool.Exec(ctx, "UPDATE payments SET charge = $1 WHERE id = $2", string(charge), job.Args.Payment)
	return err
}

// work runs a worker until it has completed one job.
func work(ctx context.Context, api string) error {
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	if err != nil {
		return err
	}
	defer pool.Close()
	workers := river.NewWorkers()
	river.AddWorker(workers, &chargeWorker{pool: pool, api: api})
	client, err := river.NewClient(riverpgxv5.New(pool), &river.Config{
		Queues:  map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 1}},
		Workers: workers,
		// Short, so that the dead worker's job is rescued soon.
		JobTimeout: 2 * time.Second, RescueStuckJobsAfter: 2 * time.Second,
	})
	if err != nil {
		return err
	}
	completed, unsubscribe := client.Subscribe(river.EventKindJobCompleted)
	defer unsubscribe()
	if err := client.Start(ctx); err != nil {
		return err
	}
	select {
	case <-completed:
	case <-ctx.Done():
	}
	return client.Stop(context.WithoutCancel(ctx))
}
