package idemtest

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/pgidem/idempotency/pgidem/internal/route"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// An Endpoint is what [Check] needs to know of a route.
type Endpoint struct {
	// Handler is the service as it is deployed, with its router and all its middleware.
	// It must pass the request's context on to pgidem. A *grpc.Server is one too.
	Handler http.Handler

	// Request returns a request that succeeds, with the given key wherever the endpoint
	// reads it. It is called once for each key, which is a UUID; a retry is a copy. If the
	// endpoint refuses to do the same thing twice, put the key in the data too. For gRPC, give it
	// the method's path, the Content-Type application/grpc, and a framed message.
	Request func(key string) *http.Request

	// Effects returns a number that moves whenever the endpoint does its work, for any
	// tenant, such as the count of its rows. Nothing else may move it during the check,
	// and what it leaves out is not checked. A count of rows shows no lost update, so if the
	// endpoint changes a value, such as a balance, return that value.
	Effects func(context.Context) (int, error)

	// OtherTenant is Request from another tenant, as much alike as it can be. It is
	// required, unless SingleTenant says that there is only one.
	OtherTenant  func(key string) *http.Request
	SingleTenant bool

	// Changed is Request with another body, which would succeed with a key of its own, and
	// which the endpoint must refuse. Leave it nil if your contract replays such a request, as
	// with idemhttp.NoFingerprint. The default pads the body of Request, and then a replay
	// passes too.
	Changed func(key string) *http.Request

	// SameBody says whether the answer to a retry is as good as the first. By default it
	// must have the same bytes, or protobuf fields, and the same status and Location. With SameBody
	// the status may be another of its class, and the Location be missing or have another query.
	SameBody func(first, retry []byte) bool
}

// Check puts an endpoint through a retry, a commit that fails after the handler has
// succeeded, a lost reply, concurrent duplicates, two keys at once, a changed body, one of unknown length, and a
// second tenant with the same key. If a request commits in several steps, it disturbs each. It also looks for writes
// that reach a stand-in without the attempt's context. Its error says what went wrong, and what
// to do about it.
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
	route.ObserveStrays(findObserver)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel() // ends any request that was given up on
	c := &checker{Endpoint: endpoint, ctx: ctx, optional: map[int]bool{}, judged: map[string]bool{}, written: map[string]bool{}}

	var faults []error
	for i, trial := range []struct {
		name string
		run  func() error
	}{
		{"a retry", c.retry},
		{"a failed commit", c.eachStep(c.failedCommit)},
		{"a lost reply", c.lostReply},
		{"concurrent duplicates", c.eachStep(c.duplicates)},
		{"two keys at once", c.eachStep(c.twoKeys)},
		{"a changed body", c.changedBody},
		{"a second tenant", c.secondTenant},
		{"a body of unknown length", c.unknownLength},
		{"a write without the context", c.withoutContext},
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
