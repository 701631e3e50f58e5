package idemtest_test

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// A step is a part of a handler. fingerprint is the request's body.
type step func(r *http.Request, fingerprint []byte) error

// step is a Run that sends q.
func (s stack) step(name string, q query) step {
	return func(r *http.Request, fingerprint []byte) error {
		_, err := s.run(r.Context(), keyOf(r, name), fingerprint, func(ctx context.Context) (idemhttp.Response, error) {
			_, err := q(ctx)
			return idemhttp.Response{}, err
		})
		return err
	}
}

// plain is a step with no key of its own.
func plain(q query) step {
	return func(r *http.Request, _ []byte) error {
		_, err := q(r.Context())
		return err
	}
}

// ignoring drops the errors that match target or, if that is nil, all.
func (run step) ignoring(target error) step {
	return func(r *http.Request, fingerprint []byte) error {
		if err := run(r, fingerprint); target != nil && !errors.Is(err, target) {
			return err
		}
		return nil
	}
}

func inOrder(steps ...step) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		for _, run := range steps {
			if err := run(r, body); errors.Is(err, pgidem.ErrInFlight) || errors.Is(err, pgidem.ErrMismatch) {
				w.WriteHeader(http.StatusConflict)
				return
			} else if err != nil {
				w.WriteHeader(http.StatusServiceUnavailable)
				return
			}
		}
		w.WriteHeader(http.StatusNoContent)
	})
}

func TestEachStepIsChecked(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 6)
		first, second := s.step("first", s.onDB(insertOrder)), s.step("second", s.onDB(insertOrder))
		leaking := s.step("leaking", s.onPool(insertOrder))

		s.fails("the second writes through the pool", inOrder(first, leaking), "a failed commit", "step 2 of 2: the transaction was rolled back, yet Effects moved")
		s.fails("the middle one does", inOrder(first, leaking, second), "a failed commit", "through the pool")
		s.fails("the second's error is ignored", inOrder(first, second.ignoring(nil)), "a failed commit", "will not retry")
		s.fails("the second's ErrInFlight is", inOrder(first, second.ignoring(pgidem.ErrInFlight)), "concurrent duplicates", "ErrInFlight")

		s.fails("the first's error is ignored", inOrder(first.ignoring(nil), second), "a failed commit", "will not retry")

		s.passes("two steps", inOrder(first, second))
		s.passes("a last step that may be lost", inOrder(first, s.step("optional", s.onDB("SELECT 1")).ignoring(nil)))
		s.passes("two steps at once", inOrder(func(r *http.Request, fingerprint []byte) (err error) {
			var other sync.WaitGroup
			other.Go(func() { err = first(r, fingerprint) })
			own := second(r, fingerprint)
			other.Wait()
			return errors.Join(err, own)
		}))
	})
}

func TestADuplicateMayOvertakeAtTheSecondStep(t *testing.T) {
	t.Parallel()
	s := onPgx(t, testdb.URL(t), 8)
	// The requests that wait for the first step reach the second before the one that ran it.
	s.passes("two steps", inOrder(func(r *http.Request, fingerprint []byte) error {
		res, err := s.run(r.Context(), keyOf(r, "first"), fingerprint, s.create, pgidem.WithWait(5*time.Second))
		if err == nil && !res.Replayed {
			time.Sleep(150 * time.Millisecond)
		}
		return err
	}, s.step("second", s.onDB("INSERT INTO orders (item) SELECT 'tea' FROM pg_sleep(0.3) RETURNING id"))))
}

func TestRunBehindTheMiddleware(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 6)
		behind := func(steps ...step) http.Handler { return s.wrap(idemhttp.Config{}, inOrder(steps...)) }
		run, write := s.step("inner", s.onDB(insertOrder)), plain(s.onDB(insertOrder))

		s.passes("alone", behind(run))
		s.passes("beside a write", behind(write, run))
		s.passes("with its error ignored", behind(write, s.step("optional", s.onDB("SELECT 1")).ignoring(nil)))
		s.passes("with failures remembered", s.wrap(idemhttp.Config{Fate: func(status int) idemhttp.Fate {
			return map[bool]idemhttp.Fate{true: idemhttp.Commit, false: idemhttp.RollBackAndStore}[status < 400]
		}}, inOrder(run)))

		s.fails("that writes through the pool", behind(s.step("inner", s.onPool(insertOrder))), "a failed commit", "step 1 of 2")
		s.fails("beside a write through the pool", behind(run, plain(s.onPool(insertOrder))), "a failed commit", "through the pool")
		s.fails("with a new key each time", behind(func(r *http.Request, fingerprint []byte) error {
			return s.step(rand.Text(), s.onDB(insertOrder))(r, fingerprint)
		}), "a failed commit", "a key that a retry repeats")
	})
}
