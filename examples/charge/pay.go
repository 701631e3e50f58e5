package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/riverqueue/river"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// A payment is what the client asks for, and what the provider is sent.
type payment struct {
	ID    int64
	Card  string
	Cents int64
}

type shop struct {
	db       *pgidem.DB
	jobs     *river.Client[pgx.Tx]
	provider provider
}

func (s *shop) pay(w http.ResponseWriter, r *http.Request) {
	var p payment
	if err := json.NewDecoder(r.Body).Decode(&p); err != nil || p.Cents <= 0 {
		http.Error(w, "send a card and a positive number of cents", http.StatusBadRequest)
		return
	}
	switch result, err := s.checkOut(r.Context(), &p); {
	case err != nil:
		http.Error(w, "try again with the same key", http.StatusBadGateway)
	case result.Declined:
		http.Error(w, fmt.Sprintf("payment %d was declined", p.ID), http.StatusPaymentRequired)
	default:
		w.WriteHeader(http.StatusCreated)
		fmt.Fprintf(w, "payment %d is charge %s", p.ID, result.ID)
	}
}

func (s *shop) checkOut(ctx context.Context, p *payment) (result charge, err error) {
	p.ID, err = pgidem.Step(ctx, "reserve", func(ctx context.Context) (int64, error) {
		return s.reserve(ctx, *p) // commits now
	})
	if err != nil {
		return result, err
	}
	result, err = pgidem.Call(ctx, "charge", func(ctx context.Context, key string) (charge, error) {
		return s.provider.charge(ctx, key, *p) // holds no connection
	})
	if err != nil {
		return result, err
	}
	return result, s.record(ctx, p.ID, result) // commits with the response
}

// reserve inserts a pending payment, and the job that settles it if its client never comes back.
func (s *shop) reserve(ctx context.Context, p payment) (int64, error) {
	key, _ := idemhttp.Key(ctx)
	err := pgx.BeginFunc(ctx, s.db, func(tx pgx.Tx) error {
		if err := tx.QueryRow(ctx, "INSERT INTO payments (cents) VALUES ($1) RETURNING id", p.Cents).Scan(&p.ID); err != nil {
			return err
		}
		later := &river.InsertOpts{ScheduledAt: time.Now().Add(settleAfter)}
		_, err := s.jobs.InsertTx(ctx, tx, settleArgs{Payment: p, Key: key.Derive("charge")}, later)
		return err
	})
	return p.ID, err
}

// record may run for the request and for the job. Both have the same charge.
func (s *shop) record(ctx context.Context, id int64, result charge) error {
	status := "paid"
	if result.Declined {
		status = "declined"
	}
	_, err := s.db.Exec(ctx, "UPDATE payments SET status = $1, charge = $2 WHERE id = $3", status, result.ID, id)
	return err
}
