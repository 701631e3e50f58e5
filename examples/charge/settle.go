package main

import (
	"context"
	"time"

	"github.com/riverqueue/river"
)

// settleAfter is short for the sake of the example. Give clients time for their retries, and stay within the time for which the provider keeps keys.
const settleAfter = 5 * time.Second

type settleArgs struct {
	Payment payment
	// Key is the one that the request's Call gets, so the provider charges once for both.
	Key string
}

func (settleArgs) Kind() string { return "settle" }

// settle finishes a payment that is still pending.
func (s *shop) settle(ctx context.Context, job *river.Job[settleArgs]) error {
	var status string
	if err := s.db.QueryRow(ctx, "SELECT status FROM payments WHERE id = $1", job.Args.Payment.ID).Scan(&status); err != nil || status != "pending" {
		return err
	}
	result, err := s.provider.charge(ctx, job.Args.Key, job.Args.Payment)
	if err != nil {
		return err
	}
	return s.record(ctx, job.Args.Payment.ID, result)
}
