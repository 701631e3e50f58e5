package idemtest

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/spool"
)

const (
	wrapIt = "Put the route behind idemhttp.Middleware, see that Config.Methods has its method, " +
		"send the key where Config.KeyHeader or Config.Key looks for it, and pass the request's context on"
	joinIt = "Give the repository pgidem.NewDB(pool) or idemsql.NewDB(db) in place of the pool, and pass it the context of the " +
		"request or of fn. Call another service in pgidem.Call, and pass on the key that it gives"
)

var errConsumed = errors.New("the body was read before the middleware, so no fingerprint can cover it; " + spool.Remedy)

// succeed sends a request with a new key, which has to work and to show in Effects.
func (c *checker) succeed(r *request) (answer, error) {
	got, moved := c.measure(r, mishap{})
	return got, c.worked(got, moved)
}

func (c *checker) worked(got answer, moved int) error {
	switch {
	case got.consumed:
		return errConsumed
	case !got.ok():
		return fmt.Errorf("a request with a new key got %v. It has to succeed each time: check its path, credentials and data", got)
	case moved == 0:
		return fmt.Errorf("a request with a new key got %v, but Effects did not move, so nothing can be proved. "+
			"Have Effects count what the handler writes, in the same database and for all tenants, and answer only after the commit", got)
	}
	c.most = max(c.most, moved)
	return nil
}

// replays sends r again, and expects the first answer and no more work.
func (c *checker) replays(r *request, first answer) error {
	again, moved := c.measure(r, mishap{})
	if moved == 0 {
		return c.compare(first, again)
	}
	var cause string
	switch {
	case len(first.keys) == 0:
		cause = "The request never reached pgidem, or pgidem found no key in it. " + wrapIt
	case len(again.keys) == 0:
		cause = "pgidem did not run it, so that write is outside the middleware, or outside fn. Move it inside"
	case again.lastKey().Value == "":
		cause = "pgidem found no key in the request. Send it where Config.KeyHeader or Config.Key looks for it"
	case !slices.Contains(first.keys, again.lastKey()):
		cause = fmt.Sprintf("Its key was %q at first, and then %q. Scope, Operation and Key must give the same for a retry", first.lastKey(), again.lastKey())
	default:
		cause = "The key was not remembered. Check that the TTL is not too short, that the transaction is committed, " +
			"and that the fate of a success is not CommitAndForget"
	}
	return fmt.Errorf("the same request did its work again: Effects moved by %d. %s", moved, cause)
}

func (c *checker) compare(first, again answer) error {
	if len(first.keys) == 0 {
		return errors.New("the request never reached pgidem, or pgidem found no key in it. " + wrapIt)
	}
	if !again.ok() {
		return fmt.Errorf("the first request got %v, but the same again got %v, so a client never learns that it succeeded. "+
			"The key and the fingerprint must be the same for a retry. Lock-only mode does answer like this: check with a smaller body", first, again)
	}
	if part := difference(first, again, c.SameBody); part != "" {
		return fmt.Errorf("the first request got %v, but the same again got %v, with another %s. "+
			"Build the answer from the stored result alone, or set SameBody if the difference is meant", first, again, part)
	}
	return nil
}

func (c *checker) retry() error {
	r := c.build(c.Request, newKey())
	first, moved := c.measure(r, mishap{})
	if err := c.worked(first, moved); err != nil {
		return err
	}
	c.usual, c.steps = moved, len(first.keys)
	return c.replays(r, first)
}

// maxSteps bounds the time for an endpoint that commits in a loop.
const maxSteps = 8

// eachStep runs trial for the first steps of a request and for its last, until one fails.
func (c *checker) eachStep(trial func(step int) error) func() error {
	return func() error {
		for step := 1; step <= c.steps; step++ {
			if step >= maxSteps {
				step = c.steps
			}
			if err := trial(step); err != nil && c.steps > 1 {
				return fmt.Errorf("step %d of %d: %w", step, c.steps, err)
			} else if err != nil {
				return err
			}
		}
		return nil
	}
}

func (c *checker) failedCommit(step int) error {
	errMade := errors.New("idemtest: the commit is made to fail")
	r := c.build(c.Request, newKey())
	// Later steps may commit, or it would not show that the error of this one is dropped.
	failed, moved := c.measure(r, mishap{beforeCommit: func(n int, _ record.Key) error {
		if n == step || n > step && step == c.steps {
			return errMade
		}
		return nil
	}})
	if len(failed.keys) < step {
		return c.worked(failed, moved)
	}
	c.optional[step] = failed.ok()

	// Each of the other steps may move Effects once. What moves it more often has no key.
	last, further := failed, moved
	for range c.steps - 1 {
		if further == 0 {
			break
		}
		var failing atomic.Bool
		last, further = c.measure(r, mishap{beforeCommit: func(_ int, key record.Key) error {
			if key == failed.keys[step-1] || failing.Load() {
				failing.Store(true)
				return errMade
			}
			return nil
		}})
	}
	switch {
	case further != 0 && len(last.keys) > 0 && !slices.Contains(failed.keys, last.keys[0]):
		return fmt.Errorf("the retry did the work of another step again, under the new key %q. Give each step a key that a retry repeats", last.keys[0])
	case further != 0:
		remedy := joinIt
		for _, write := range c.strayWrites() {
			remedy += fmt.Sprint(". Without the context, ", write)
		}
		return fmt.Errorf("the transaction was rolled back, yet Effects moved by %d. The handler writes outside it, "+
			"most likely through the pool, so the client's retry will write again. %s", further, remedy)
	case failed.ok() && moved < c.usual:
		return fmt.Errorf("the transaction was rolled back, yet the client got %v and will not retry. "+
			"Answer with the error of Do, Run or the commit, as Request.Write does", failed)
	case step < c.steps && len(failed.keys) > step:
		return nil // a later step may have stored the failure, as RollBackAndStore does
	}
	got, further := c.measure(r, mishap{})
	if !got.ok() || moved+further == 0 {
		return fmt.Errorf("the retry should have done the work, but it got %v and Effects moved by %d. "+
			"Something outside the transaction, such as a cache, remembers the attempt that failed", got, further)
	}
	return c.worked(got, moved+further)
}

// answerFor is how long an answer is held back for a retry that does not return. That is waiting
// for a connection or a lock of the handler's, and proves nothing.
const answerFor = 2 * time.Second

func (c *checker) lostReply() error {
	r := c.build(c.Request, newKey())
	before := c.count()
	answering := c.newGate()
	defer answering.open()
	first := c.start(r, mishap{beforeHangUp: answering.pass})
	// Once the answer has begun, the key must have its result. Effects cannot tell: it may also
	// count what an earlier step has done, or what is done after the answer.
	var prompt answer
	if answering.holds(first) {
		defer time.AfterFunc(answerFor, answering.open).Stop()
		prompt = c.await(c.start(r, mishap{noWait: true}))
	}
	uncommitted := !prompt.ok() && prompt.denied(protocol.InFlight) && answering.opened.Err() == nil
	answering.open()
	lost := c.await(first)
	moved := distance(before, c.count())
	switch {
	case lost.ok() && moved == 0:
		return fmt.Errorf("the client hung up as it was sent %v, and the work was not kept. "+
			"Answer only after the commit, and undo nothing when the answer cannot be written", lost)
	case lost.ok() && uncommitted:
		return fmt.Errorf("the client was sent %v while the transaction was still open, so it would not hear if the commit failed. "+
			"Answer only after the commit", lost)
	}
	if err := c.worked(lost, moved); err != nil {
		return err
	}
	// Bodies are not compared: a writer that fails may be given only the start of one.
	again, moved := c.measure(r, mishap{})
	if moved != 0 || !again.ok() {
		return fmt.Errorf("the retry of a client that had hung up got %v, and Effects moved by %d more. "+
			"Keep the key when the answer cannot be written", again, moved)
	}
	return nil
}

const (
	copies = 3
	// holdFor is how long an attempt stays open for duplicates that do not answer. Those
	// are waiting, for its result or for a connection, and that is no fault.
	holdFor = 250 * time.Millisecond
)

func (c *checker) duplicates(step int) error {
	const askForRetry = "Answer pgidem.ErrInFlight with a status that asks for a retry, such as 409, or wait with pgidem.WithWait"
	r := c.build(c.Request, newKey())
	before := c.count()
	committing := c.newGate()
	defer committing.open()
	held := c.start(r, mishap{beforeCommit: func(n int, _ record.Key) error {
		if n >= step {
			committing.pass()
		}
		return nil
	}})
	vital := committing.holds(held) && !c.optional[step]
	calls := make([]*call[answer], copies)
	for i := range calls {
		calls[i] = launch(c, func() (answer, error) {
			got := c.serve(r, mishap{})
			got.early = vital && committing.opened.Err() == nil
			return got, nil
		})
	}
	defer time.AfterFunc(holdFor, committing.open).Stop()
	answers := make([]answer, copies)
	for i, k := range calls {
		answers[i] = c.await(k)
	}
	committing.open()
	first := c.await(held)
	if c.steps > 1 && !first.ok() && first.denied(protocol.InFlight) { // a duplicate got to another step first
		keys := first.keys // its retry may replay every step
		first = c.await(c.start(r, mishap{}))
		first.keys = append(keys, first.keys...)
	}

	moved := distance(before, c.count())
	if moved > c.most {
		return fmt.Errorf("%d copies of a request moved Effects by %d, where one moves it by %d. "+
			"Some of the work happens before the key is claimed: move it inside the middleware, or inside fn", copies+1, moved, c.most)
	}
	if err := c.worked(first, moved); err != nil {
		return err
	}
	for _, got := range answers {
		switch success := got.ok() && got.status != http.StatusTemporaryRedirect; { // which has the client send it again
		case success && got.early:
			return fmt.Errorf("a duplicate got %v while the first request could still fail, and then nobody would retry. %s", got, askForRetry)
		case got.crashed(), success && difference(first, got, c.SameBody) != "":
			return fmt.Errorf("the first request got %v, and a duplicate got %v. %s", first, got, askForRetry)
		}
	}
	return c.replays(r, first)
}

func (c *checker) changedBody() error {
	key := newKey()
	r := c.build(c.Request, key)
	first, err := c.succeed(r)
	if err != nil || c.halted != nil {
		return err
	}
	changed := r.padded()
	if c.Changed != nil {
		changed = c.build(c.Changed, key)
	}
	switch got, moved := c.measure(changed, mishap{}); {
	case moved != 0:
		return fmt.Errorf("the same key with another body did the work again: Effects moved by %d. "+
			"The body belongs in the fingerprint, not in Scope, Operation or Key", moved)
	case got.crashed():
		return fmt.Errorf("the same key with another body got %v. Answer pgidem.ErrMismatch with a status that ends retries, such as 409 or 422", got)
	case c.Changed == nil:
	case got.ok():
		return fmt.Errorf("the same key with another body got %v, although it was not carried out. "+
			"Have the fingerprint cover what differs, or leave Changed nil if your contract replays such a request", got)
	case !got.denied(protocol.Mismatch):
		if err := c.refusedForItsKey(r); err != nil {
			return err
		}
	}
	return c.replays(r, first)
}

// refusedForItsKey is for a Changed that something other than pgidem has refused. That will do if
// the service compares bodies by itself, or if the fingerprint can be shown to cover the body of r.
func (c *checker) refusedForItsKey(r *request) error {
	if c.await(c.start(r.padded(), mishap{})).denied(protocol.Mismatch) {
		return nil
	}
	if got := c.await(c.start(c.build(c.Changed, newKey()), mishap{})); !got.ok() {
		return fmt.Errorf("with a key of its own it is refused too, and got %v, so Changed proves nothing about the fingerprint. "+
			"Have it return a request that would succeed", got)
	}
	return nil
}

// unknownLength looks for what the middleware cannot tell from an empty body. The endpoint may refuse such a request.
func (c *checker) unknownLength() error {
	r := c.build(c.Request, newKey())
	if r == nil || len(r.body) == 0 {
		return nil
	}
	r.chunked = true
	if c.await(c.start(r, mishap{})).consumed {
		return errConsumed
	}
	return nil
}

func (c *checker) secondTenant() error {
	if c.SingleTenant {
		return nil
	}
	// With a key of its own first, so that a refusal below can only be about the key.
	if _, err := c.succeed(c.build(c.OtherTenant, newKey())); err != nil {
		return err
	}
	key := newKey()
	r := c.build(c.Request, key)
	first, err := c.succeed(r)
	if err != nil {
		return err
	}
	if got, moved := c.measure(c.build(c.OtherTenant, key), mishap{}); !got.ok() || moved == 0 {
		return fmt.Errorf("its request was not carried out, because the first tenant had used the same key; it got %v. "+
			"Tenants that share a scope can read each other's responses. Have Config.Scope return the authenticated tenant, "+
			"and put authentication outside the middleware", got)
	}
	return c.replays(r, first)
}
