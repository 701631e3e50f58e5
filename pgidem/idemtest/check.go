package idemtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// An Endpoint is what [Check] needs to know of a route.
type Endpoint struct {
	// Handler is the service as it is deployed, with its router and all its middleware.
	// It must pass the request's context on to pgidem.
	Handler http.Handler

	// Request returns a request that succeeds, with the given key wherever the endpoint
	// reads it. It is called once for each key, which is a UUID; a retry is a copy. If the
	// endpoint refuses to do the same thing twice, put the key in the data too.
	Request func(key string) *http.Request

	// Effects returns a number that moves whenever the endpoint does its work, for any
	// tenant, such as the count of its rows. Nothing else may move it during the check,
	// and what it leaves out is not checked.
	Effects func(context.Context) (int, error)

	// OtherTenant is Request from another tenant, as much alike as it can be. It is
	// required, unless SingleTenant says that there is only one.
	OtherTenant  func(key string) *http.Request
	SingleTenant bool

	// Changed is Request with another body, which the endpoint must refuse. Leave it nil
	// if your contract replays such a request, as with idemhttp.NoFingerprint. The default
	// pads the body of Request, and then a replay passes too.
	Changed func(key string) *http.Request

	// SameBody says whether the answer to a retry is as good as the first. The default is
	// [bytes.Equal].
	SameBody func(first, retry []byte) bool
}

// Check puts an endpoint through a retry, a commit that fails after the handler has
// succeeded, a lost reply, concurrent duplicates, a changed body and a second tenant with
// the same key. Its error says what went wrong in each, and what to do about it.
//
// It goes by effects and answers, so it needs to know nothing of your headers and error
// formats. It calls the handler directly, and leaves what that commits. It gives up when
// ctx ends, or on any call of yours that takes 30 seconds.
func Check(ctx context.Context, endpoint Endpoint) error {
	switch {
	case endpoint.Handler == nil || endpoint.Request == nil || endpoint.Effects == nil:
		return errors.New("idemtest: an Endpoint needs a Handler, a Request and Effects")
	case endpoint.SingleTenant == (endpoint.OtherTenant != nil):
		return errors.New("idemtest: an Endpoint needs either OtherTenant or, if all callers may see each other's responses, SingleTenant")
	case serve.In(ctx) != nil:
		return fmt.Errorf("idemtest: %w", errInTx)
	}
	if endpoint.SameBody == nil {
		endpoint.SameBody = bytes.Equal
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel() // ends any request that was given up on
	c := &checker{Endpoint: endpoint, ctx: ctx}

	var faults []error
	for i, trial := range []struct {
		name string
		run  func() error
	}{
		{"a retry", c.retry},
		{"a failed commit", c.failedCommit},
		{"a lost reply", c.lostReply},
		{"concurrent duplicates", c.duplicates},
		{"a changed body", c.changedBody},
		{"a second tenant", c.secondTenant},
	} {
		err := trial.run()
		if c.halted != nil {
			err = c.halted
		}
		if err != nil {
			faults = append(faults, fmt.Errorf("idemtest: %s: %w", trial.name, err))
		}
		// The other trials would only repeat what is wrong with a plain retry.
		if c.halted != nil || err != nil && i == 0 {
			break
		}
	}
	return errors.Join(faults...)
}

const (
	wrapIt = "Put the route behind idemhttp.Middleware, see that Config.Methods has its method, and pass the request's context on"
	joinIt = "Give the repository pgidem.NewDB(pool) or idemsql.NewDB(db) in place of the pool, and pass it the context of the " +
		"request or of fn. Turn a call to another service into a job that is inserted in the same way"
)

// succeed sends a request with a new key, which has to work and to show in Effects.
func (c *checker) succeed(r *request) (answer, error) {
	got, moved := c.measure(r, nil)
	return got, c.worked(got, moved)
}

func (c *checker) worked(got answer, moved int) error {
	switch {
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
	again, moved := c.measure(r, nil)
	if moved == 0 {
		return c.compare(first, again)
	}
	var cause string
	switch {
	case len(first.keys) == 0:
		cause = "The request never reached pgidem. " + wrapIt
	case len(again.keys) == 0:
		cause = "pgidem did not run it, so that write is outside the middleware, or outside fn. Move it inside"
	case again.keys[0].Value == "":
		cause = "pgidem found no key in the request. Send it where Config.KeyHeader or Config.Key looks for it"
	case again.keys[0] != first.keys[0]:
		cause = fmt.Sprintf("Its key was %q at first, and then %q. Scope, Operation and Key must give the same for a retry", first.keys[0], again.keys[0])
	default:
		cause = "The key was not remembered. Check that the TTL is not too short, and that the transaction is committed"
	}
	return fmt.Errorf("the same request did its work again: Effects moved by %d. %s", moved, cause)
}

func (c *checker) compare(first, again answer) error {
	switch {
	case len(first.keys) == 0:
		return errors.New("the request never reached pgidem. " + wrapIt)
	case !again.ok():
		return fmt.Errorf("the first request got %v, but the same again got %v, so a client never learns that it succeeded. "+
			"The key and the fingerprint must be the same for a retry. Lock-only mode does answer like this: check with a smaller body", first, again)
	case !c.SameBody(first.body, again.body):
		return fmt.Errorf("the first request got %v, but the same again got %v. "+
			"Build the answer from the stored result alone, or set SameBody if the difference is meant", first, again)
	}
	return nil
}

func (c *checker) retry() error {
	r := c.build(c.Request, newKey())
	first, err := c.succeed(r)
	if err != nil {
		return err
	}
	return c.replays(r, first)
}

func (c *checker) failedCommit() error {
	r := c.build(c.Request, newKey())
	failed, moved := c.measure(r, &mishap{beforeCommit: func() error { return errors.New("idemtest: the commit is made to fail") }})
	switch {
	case len(failed.keys) == 0 && !failed.ok():
		return c.worked(failed, moved)
	case moved != 0:
		return fmt.Errorf("the transaction was rolled back, yet Effects moved by %d. The handler writes outside it, "+
			"most likely through the pool, so the client's retry will write again. %s", moved, joinIt)
	case failed.ok():
		return fmt.Errorf("the transaction was rolled back, yet the client got %v and will not retry. "+
			"Answer with the error of Do, Run or the commit, as Request.Write does", failed)
	}
	got, moved := c.measure(r, nil)
	if !got.ok() || moved == 0 {
		return fmt.Errorf("the retry should have done the work, but it got %v and Effects moved by %d. "+
			"Something outside the transaction, such as a cache, remembers the attempt that failed", got, moved)
	}
	return c.worked(got, moved)
}

func (c *checker) lostReply() error {
	r := c.build(c.Request, newKey())
	lost, moved := c.measure(r, &mishap{hangUp: true})
	if lost.ok() && moved == 0 {
		return fmt.Errorf("the client hung up as it was sent %v, and the work was not kept. "+
			"Answer only after the commit, and undo nothing when the answer cannot be written", lost)
	}
	if err := c.worked(lost, moved); err != nil {
		return err
	}
	// Bodies are not compared: a writer that fails may be given only the start of one.
	again, moved := c.measure(r, nil)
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

func (c *checker) duplicates() error {
	r := c.build(c.Request, newKey())
	before := c.count()
	hold, release := context.WithCancel(c.ctx)
	defer release()
	held, reached := context.WithCancel(c.ctx)
	defer reached()
	calls := []*call[answer]{c.start(r, &mishap{beforeCommit: func() error {
		reached()
		<-hold.Done()
		return nil
	}})}
	select {
	case <-held.Done():
	case <-calls[0].done:
	case <-time.After(patience):
	}
	for range copies {
		calls = append(calls, c.start(r, nil))
	}
	defer time.AfterFunc(holdFor, release).Stop()
	answers := make([]answer, len(calls))
	for i := 1; i < len(calls); i++ {
		answers[i] = c.await(calls[i])
	}
	release()
	first := c.await(calls[0])

	moved := distance(before, c.count())
	if moved > c.most {
		return fmt.Errorf("%d copies of a request moved Effects by %d, where one moves it by %d. "+
			"Some of the work happens before the key is claimed: move it inside the middleware, or inside fn", len(calls), moved, c.most)
	}
	if err := c.worked(first, moved); err != nil {
		return err
	}
	for _, got := range answers[1:] {
		if got.crashed() || got.ok() && !c.SameBody(first.body, got.body) {
			return fmt.Errorf("the first request got %v, and a duplicate got %v. "+
				"Answer pgidem.ErrInFlight with a status that asks for a retry, such as 409, or wait with pgidem.WithWait", first, got)
		}
	}
	return c.replays(r, first)
}

func (c *checker) changedBody() error {
	key := newKey()
	r := c.build(c.Request, key)
	first, err := c.succeed(r)
	if err != nil {
		return err
	}
	changed := r.padded()
	if c.Changed != nil {
		changed = c.build(c.Changed, key)
	}
	switch got, moved := c.measure(changed, nil); {
	case moved != 0:
		return fmt.Errorf("the same key with another body did the work again: Effects moved by %d. "+
			"The body belongs in the fingerprint, not in Scope, Operation or Key", moved)
	case got.crashed():
		return fmt.Errorf("the same key with another body got %v. Answer pgidem.ErrMismatch with a status that ends retries, such as 409 or 422", got)
	case got.ok() && c.Changed != nil:
		return fmt.Errorf("the same key with another body got %v, although it was not carried out. "+
			"Have the fingerprint cover what differs, or leave Changed nil if your contract replays such a request", got)
	}
	return c.replays(r, first)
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
	if got, moved := c.measure(c.build(c.OtherTenant, key), nil); !got.ok() || moved == 0 {
		return fmt.Errorf("its request was not carried out, because the first tenant had used the same key; it got %v. "+
			"Tenants that share a scope can read each other's responses. Have Config.Scope return the authenticated tenant, "+
			"and put authentication outside the middleware", got)
	}
	return c.replays(r, first)
}
