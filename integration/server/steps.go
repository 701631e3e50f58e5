//go:build unix

package server

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/pgidem/idempotency/pgidem"
)

// WithSteps ends the name of a way in whose work is a Step, a Call and a last write.
const WithSteps = " with steps"

// StepPoints are the further points at which such a request can pause.
var StepPoints = []string{beforeStep, inStep, AfterStep, beforeCharge, afterCharge, afterCall}

// AfterStep is the first of those at which the key has an unfinished row.
const AfterStep = "between the step and the call"

const (
	beforeStep   = "before the step"
	inStep       = "inside the step"
	beforeCharge = "inside the call, before the charge"
	afterCharge  = "inside the call, after the charge"
	afterCall    = "after the call"
)

// checkOut reserves an order, has the provider charge for it, and records the payment.
func (s *Server) checkOut(ctx context.Context, key string, query Query) (order int64, err error) {
	s.pause(ctx, beforeStep)
	if order, err = pgidem.Step(ctx, "reserve", func(ctx context.Context) (id int64, err error) {
		err = query(ctx, &id, insertOrder, key)
		s.pause(ctx, inStep)
		return id, err
	}); err != nil {
		return 0, err
	}
	s.pause(ctx, AfterStep)
	charge, err := pgidem.Call(ctx, "charge", func(ctx context.Context, key string) (string, error) {
		s.pause(ctx, beforeCharge)
		defer s.pause(ctx, afterCharge)
		return s.charge(context.WithoutCancel(ctx), key, order) // on a busy machine it may outlast its deadline, and lose the key
	})
	if err != nil {
		return 0, err
	}
	s.pause(ctx, afterCall)
	err = query(ctx, &order, "INSERT INTO payments VALUES ($1, $2) RETURNING order_id", order, charge)
	return order, err
}

func (s *Server) charge(ctx context.Context, key string, order int64) (string, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, fmt.Sprint(s.provider, "/", order), http.NoBody)
	if err != nil {
		return "", err
	}
	req.Header.Set("Idempotency-Key", key)
	response, err := s.Client.Do(req)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("the provider has answered %s", body)
	}
	return string(body), err
}
