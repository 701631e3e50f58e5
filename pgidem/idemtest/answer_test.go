package idemtest_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/idemtest"
)

// answering is a route on Run alone, whose answers have no body.
func (s stack) answering(inFlight int, success func(http.Header, result) int) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		switch res, err := s.run(r.Context(), keyOf(r, ""), body, s.create); {
		case errors.Is(err, pgidem.ErrInFlight):
			w.WriteHeader(inFlight)
		case err != nil:
			w.WriteHeader(http.StatusConflict)
		default:
			w.WriteHeader(success(w.Header(), res))
		}
	})
}

// statuses answers with first, and a replay with again. Each has its Location, unless that is empty.
func statuses(first int, firstAt string, again int, againAt string) func(http.Header, result) int {
	return func(header http.Header, res result) int {
		status, location := first, firstAt
		if res.Replayed {
			status, location = again, againAt
		}
		if location != "" {
			header.Set("Location", location)
		}
		return status
	}
}

func TestARetryGetsTheFirstAnswer(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 4)
		s.fails("another Location", s.answering(409, statuses(303, "/orders/1", 303, "/orders/0")), "a retry", "/orders/0")
		s.fails("another query", s.answering(409, statuses(303, "/orders?id=1", 303, "/orders?id=0")), "a retry", "id=0")
		s.fails("no Location", s.answering(409, statuses(201, "/orders/1", 201, "")), "a retry", "Location")
		s.fails("a 201 with another Location", s.answering(409, statuses(201, "/orders/1", 201, "/orders/0")), "a retry", "/orders/0")
		s.fails("a 200 for a redirect", s.answering(409, statuses(303, "/orders/1", 200, "/orders/1")), "a retry", "status")
		s.fails("a 200 for a 201", s.answering(409, statuses(201, "", 200, "")), "a retry", "status")

		s.passes("a redirect", s.answering(409, statuses(303, "/orders/1", 303, "/orders/1")))
		meant := func(success func(http.Header, result) int) error {
			e := s.endpoint(s.answering(409, success))
			e.SameBody = bytes.Equal
			return idemtest.Check(t.Context(), e)
		}
		testdb.Must(t, meant(statuses(201, "/orders/1", 200, "")))
		testdb.Must(t, meant(statuses(303, "/orders/1?signature=a", 303, "/orders/1?signature=b")))
		oneFault(t, "another path", meant(statuses(303, "/orders/1", 303, "/orders/0")), "a retry", "another Location")
		oneFault(t, "another class", meant(statuses(303, "/orders/1", 200, "/orders/1")), "a retry", "another status")
	})
}

func TestADuplicateIsNotToldOfSuccess(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 4)
		s.fails("the first's own status", s.answering(204, statuses(204, "", 204, "")), "concurrent duplicates", "ErrInFlight")
		s.fails("another status", s.answering(204, statuses(201, "", 201, "")), "concurrent duplicates", "ErrInFlight")
	})
}

func answerThenCommit(ctx context.Context, tx ownTx, req *idemhttp.Request, res result, err error) {
	if req.Write(res, err); err == nil {
		_ = tx.commit(context.WithoutCancel(ctx))
	}
}

func TestTheAnswerFollowsTheCommit(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 4)
		s.fails("one step", s.byHand(answerThenCommit), "a lost reply", "only after the commit")

		s.fails("where duplicates wait", s.byHand(answerThenCommit, pgidem.WithWait(time.Minute)), "a lost reply", "only after the commit")

		last := s.byHand(answerThenCommit)
		s.fails("the last of two steps", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if _, err := s.run(r.Context(), keyOf(r, "first"), nil, s.create); err != nil {
				w.WriteHeader(http.StatusConflict)
				return
			}
			last.ServeHTTP(w, r)
		}), "a lost reply", "only after the commit")

		s.passes("more work after the answer", s.byHand(func(ctx context.Context, tx ownTx, req *idemhttp.Request, res result, err error) {
			if commitThenAnswer(ctx, tx, req, res, err); err == nil && !res.Replayed {
				_, _ = s.create(context.WithoutCancel(ctx))
			}
		}))
	})
}

func TestAHandlerMayAnswerWhileItHoldsTheOnlyConnection(t *testing.T) {
	testdb.Slow(t)
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 1)
		s.passes("the only connection is held", s.byHand(func(ctx context.Context, tx ownTx, req *idemhttp.Request, res result, err error) {
			if ctx = context.WithoutCancel(ctx); err == nil {
				err = tx.commit(ctx)
				defer s.begin(ctx).rollback(ctx) //nolint:errcheck // it has done nothing
			}
			req.Write(res, err)
		}))
	})
}

func TestChangedHasToBeValid(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 4)
		// refusing turns down a body that is invalid, which may depend on its key.
		refusing := func(invalid func(key, body string) bool, next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				if r.Body = io.NopCloser(strings.NewReader(string(body))); invalid(fmt.Sprint(keyOf(r, "")), string(body)) {
					w.WriteHeader(http.StatusUnprocessableEntity)
					return
				}
				next.ServeHTTP(w, r)
			})
		}
		coffee := func(_, body string) bool { return body == `"coffee"` }
		blind := s.orders(idemhttp.Config{Fingerprint: idemhttp.NoFingerprint})
		s.fails("refused before the key is looked at", refusing(coffee, blind), "a changed body", "Changed proves nothing")
		s.passes("refused, but the fingerprint covers the body", refusing(coffee, s.orders(idemhttp.Config{})))
		s.passes("refused by the fingerprint first", s.wrap(idemhttp.Config{}, refusing(coffee, creating(s.onDB(insertOrder)))))

		var bodies sync.Map
		s.passes("the service compares bodies itself", refusing(func(key, body string) bool {
			first, _ := bodies.LoadOrStore(key, body)
			return first != body
		}, blind))
	})
}

func TestAHandlerMayControlItsConnection(t *testing.T) {
	onBoth(t, func(t *testing.T, connect func(*testing.T, int) stack) {
		s := connect(t, 4)
		controlling := func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				c, deadline := http.NewResponseController(w), time.Now().Add(time.Minute)
				if err := errors.Join(c.SetWriteDeadline(deadline), c.SetReadDeadline(deadline), c.EnableFullDuplex()); err != nil {
					http.Error(w, err.Error(), http.StatusInternalServerError)
					return
				}
				next.ServeHTTP(w, r)
			})
		}
		s.passes("on both sides of the middleware", controlling(s.wrap(idemhttp.Config{}, controlling(creating(s.onDB(insertOrder))))))
	})
}
