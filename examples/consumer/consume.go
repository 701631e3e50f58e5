package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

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

// A reply is what the queue is told of one message, and why.
type reply struct {
	verdict verdict
	err     error
}

// A credit is a well-formed message, and its place in the delivery.
type credit struct {
	message
	cents int64
	place int
}

var errMalformed = errors.New("malformed message")

// consume handles a delivery of up to 10,000 messages, and returns a reply for each.
func consume(ctx context.Context, pool *pgxpool.Pool, delivery []message) []reply {
	replies := make([]reply, len(delivery))
	// An error in fn costs further calls of fn, so malformed messages never get that far.
	var credits []credit
	for i, m := range delivery {
		if cents, err := parse(m.Body); err != nil {
			replies[i] = replyTo(err)
		} else {
			credits = append(credits, credit{m, cents, i})
		}
	}
	results, err := apply(ctx, pool, credits)
	for i, c := range credits {
		if err != nil {
			replies[c.place] = reply{redeliver, err}
		} else {
			replies[c.place] = replyTo(results[i].Err)
		}
	}
	return replies
}

func parse(body []byte) (cents int64, err error) {
	var event struct{ Cents int64 }
	if err := json.Unmarshal(body, &event); err != nil {
		return 0, fmt.Errorf("%w: %w", errMalformed, err)
	}
	if event.Cents <= 0 {
		return 0, fmt.Errorf("%w: cents must be positive", errMalformed)
	}
	return event.Cents, nil
}

func apply(ctx context.Context, pool *pgxpool.Pool, credits []credit) ([]pgidem.ItemResult[struct{}], error) {
	items := make([]pgidem.Item, len(credits))
	for i, c := range credits {
		items[i] = pgidem.Item{Key: pgidem.Key{Scope: c.Account, Operation: "credit", Value: c.ID}, Fingerprint: c.Body}
	}
	tx, err := pool.Begin(ctx)
	if err != nil {
		return nil, err
	}
	defer tx.Rollback(ctx)
	results, err := pgidem.DoBatch(ctx, tx, items, func(ctx context.Context, tx pgx.Tx, fresh []int) ([]struct{}, error) {
		var inserts pgx.Batch
		for _, i := range fresh {
			inserts.Queue("INSERT INTO consumer_credits (account, cents) VALUES ($1, $2)", credits[i].Account, credits[i].cents)
		}
		return make([]struct{}, len(fresh)), tx.SendBatch(ctx, &inserts).Close()
	}, pgidem.WithTTL(14*24*time.Hour), pgidem.WithWait(5*time.Second), pgidem.WithItemErrors(breaksConstraint))
	if err != nil {
		return nil, err
	}
	// A shutdown must not cut the commit short, or nobody would know whether it happened.
	commitCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return results, tx.Commit(commitCtx)
}

// breaksConstraint reports whether err is of the class "integrity constraint violation".
func breaksConstraint(err error) bool {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && strings.HasPrefix(failure.Code, "23")
}

func replyTo(err error) reply {
	switch {
	case err == nil, errors.Is(err, pgidem.ErrNoResult), errors.Is(err, pgidem.ErrUnreadableResult): // done, now or before
		return reply{ack, nil}
	case errors.Is(err, pgidem.ErrMismatch), errors.Is(err, pgidem.ErrInvalidKey), errors.Is(err, errMalformed), breaksConstraint(err):
		return reply{deadLetter, err}
	default:
		return reply{redeliver, err}
	}
}
