package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/finish"
	"github.com/pgidem/idempotency/pgidem/internal/probe"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// stepKey has the place of a context.
type stepKey struct{}

// A place says whether a context is the one that the function of a Step or a Call was given.
type place int

const (
	inNeither place = iota
	inStep
	inCall
)

func stepIn(ctx context.Context) place {
	in, _ := session.Value(ctx, stepKey{}).(place)
	return in
}

var (
	errNested   = errors.New("it is inside another Step or Call, and they do not nest")
	errInDo     = errors.New("it is inside Do or DoBatch, or inside an outer middleware's transaction, which only their caller can commit; use Run")
	errNoTx     = errors.New("the context has no attempt; pass that of Run, or of a request behind a middleware or an interceptor without SkipKeyless")
	errTxInCall = errors.New("pgidem: there is no transaction inside a Call; use DB, which is the pool there, or a Step")
)

// stepsIn returns the attempt whose steps those under ctx are, or a test's transaction.
func stepsIn(ctx context.Context, name string, hasFn bool) (*attempt.Attempt, error) {
	a, r := attempt.In(ctx), In(ctx)
	switch {
	case name == "" || len(name) > 255 || !utf8.ValidString(name):
		return nil, errors.New("pgidem: the name of a step must be 1 to 255 bytes of UTF-8")
	case !hasFn:
		return nil, fault.InStep(name, errors.New("fn is nil"))
	case a != nil && a.Steps.Row != nil:
		return a, nil
	case stepIn(ctx) != inNeither:
		return nil, fault.InStep(name, errNested)
	case a != nil && !a.IsTest():
		return nil, fault.InStep(name, errInDo)
	case r == nil: // a context that has lost its attempt would have each retry do it again
		return nil, fault.InStep(name, errNoTx)
	}
	err := r.Begin()
	return r.Attempt(), err
}

// Step is pgidem.Step.
func Step[T any](ctx context.Context, name string, fn func(context.Context) (T, error)) (value T, err error) {
	a, err := stepsIn(ctx, name, fn != nil)
	if err != nil {
		return value, err
	}
	work := func(ctx context.Context) (T, error) { return fn(context.WithValue(ctx, stepKey{}, inStep)) }
	if a.IsTest() {
		return claim.Unclaimed(ctx, a.Nested(), work)
	}
	return once(ctx, a, name, func(s *stepRun[T]) (T, error) {
		return claim.Unclaimed(ctx, a.StepSession(&s.point), func(ctx context.Context) (T, error) {
			value, err := work(ctx)
			return s.succeed(ctx, value, err)
		})
	})
}

// Call is pgidem.Call.
func Call[T any](ctx context.Context, name string, fn func(context.Context, string) (T, error)) (value T, err error) {
	a, err := stepsIn(ctx, name, fn != nil)
	if err != nil {
		return value, err
	}
	inner := context.WithValue(outside(ctx), stepKey{}, inCall)
	if a.IsTest() {
		calling, cancel := context.WithTimeout(inner, protocol.Defaults.IdleTimeout)
		defer cancel()
		return fn(calling, record.Key{}.Derive(name))
	}
	return once(ctx, a, name, func(s *stepRun[T]) (value T, err error) {
		commit := func(point session.Checkpoint) error {
			ending, stop := finish.CommitContext(ctx)
			defer stop()
			return a.Commit(ending, point)
		}
		// The timeout that frees the key of a frozen process does so during a Call too.
		key, set := a.Steps.Row.KeyAndSettings()
		lease := cmp.Or(set.IdleTimeout, protocol.Defaults.IdleTimeout)
		calling, cancel := context.WithTimeout(inner, lease)
		defer cancel()
		if err := commit(session.Checkpoint{Lease: lease}); err != nil {
			return value, err
		}
		a.SetInAPICall(true)
		defer func() { // after an error or a panic, the point is empty and only ends the lease
			a.SetInAPICall(false)
			if failure := commit(s.point); failure != nil {
				value, err = *new(T), failure
			}
		}()
		value, err = fn(calling, key.Derive(name))
		return s.succeed(ctx, value, err)
	})
}

// A stepRun is one Step or Call that has no stored value.
type stepRun[T any] struct {
	attempt *attempt.Attempt
	name    string
	coder   record.Coder[T]
	// point is what to commit.
	point session.Checkpoint
}

// once returns the value that is stored under name, or else calls run.
func once[T any](ctx context.Context, a *attempt.Attempt, name string, run func(*stepRun[T]) (T, error)) (value T, err error) {
	if err := a.StartStep(ctx, name); err != nil {
		return value, err
	}
	defer a.EndStep()
	_, set := a.Steps.Row.KeyAndSettings()
	coder, _ := record.NewCoder[T](&record.Storage{Strict: set.Strict}, nil) // only a codec can be wrong
	if stored, found := a.Steps.Row.Values()[name]; found {
		if value, err = coder.Decode(stored); err != nil {
			return value, a.FailStep(fmt.Errorf("%w: step %q: %w", fault.ErrUnreadableSteps, name, err))
		}
		return value, nil
	}
	// This does not fail the attempt. If the step failed last time, the handler may take the same way round it.
	if err := a.Steps.CheckCaughtUp(); err != nil {
		return value, fault.InStep(name, err)
	}
	if err := a.CheckUnwritten(ctx); err != nil {
		return value, a.FailStep(fault.InStep(name, err))
	}
	return run(&stepRun[T]{attempt: a, name: name, coder: coder})
}

// succeed puts what the step's function has returned in the point, unless that is an error. Any failure from here
// on is the attempt's, since a handler would take it for the function's own, such as a declined card.
func (s *stepRun[T]) succeed(ctx context.Context, value T, err error) (T, error) {
	if err != nil {
		return *new(T), err
	}
	data, first, err := s.coder.Marshal(value)
	if probe := probe.In(ctx); probe != nil && err == nil {
		key, _ := s.attempt.Steps.Row.KeyAndSettings()
		key.Value = key.Derive(s.name)
		err = probe.Disturb(s.attempt, key)
	}
	if err != nil {
		return *new(T), s.attempt.FailStep(fault.InStep(s.name, err))
	}
	s.point = session.Checkpoint{Name: s.name, Value: data}
	return first, nil
}
