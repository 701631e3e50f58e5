package serve

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"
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

// stepsIn returns the attempt whose steps those under ctx are, or nil in a request with no key and no transaction yet, or in a test.
func stepsIn(ctx context.Context, name string, hasFn bool) (*attempt.Attempt, error) {
	a := attempt.In(ctx)
	switch {
	case name == "" || len(name) > 255 || !utf8.ValidString(name):
		return nil, errors.New("pgidem: the name of a step must be 1 to 255 bytes of UTF-8")
	case !hasFn:
		return nil, fault.InStep(name, errors.New("fn is nil"))
	case a.Steps() != nil:
		return a, nil
	case stepIn(ctx) != inNeither:
		return nil, fault.InStep(name, errNested)
	case a != nil && !a.IsTest():
		return nil, fault.InStep(name, errInDo)
	case In(ctx) == nil: // a context that has lost its attempt would have each retry do it again
		return nil, fault.InStep(name, errNoTx)
	}
	return nil, nil
}

// Step is pgidem.Step.
func Step[T any](ctx context.Context, name string, fn func(context.Context) (T, error)) (value T, err error) {
	a, err := stepsIn(ctx, name, fn != nil)
	if err != nil {
		return value, err
	}
	run := func(session session.Session, fn func(context.Context) (T, error)) (T, error) {
		work := func(ctx context.Context, _ *attempt.Attempt) (T, error) {
			return fn(context.WithValue(ctx, stepKey{}, inStep))
		}
		result, err := claim.One(ctx, session, attempt.In, record.Key{}, nil, work, protocol.Given(protocol.Settings{Keyless: true}))
		return result.Value, err
	}
	if r := In(ctx); a == nil {
		if err := r.Begin(); err != nil {
			return value, err
		}
		if a = r.Attempt(); a.IsTest() {
			return run(a.Nested(), fn)
		}
	}
	return once(ctx, a, name, func(s *step[T]) (T, error) {
		return run(a.StepSession(&s.point), func(ctx context.Context) (T, error) {
			value, err := fn(ctx)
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
	set, key := &protocol.Defaults, record.Key{}
	if a != nil {
		set, key = a.Steps().Call()
	} else if r := In(ctx); r.demand != nil {
		set = r.demand.settings
	}
	key.Value = cmp.Or(key.Value, rand.Text())
	// The timeout that frees the key of a frozen process does so during a Call too.
	calling, cancel := context.WithTimeout(outside(ctx), cmp.Or(set.IdleTimeout, protocol.Defaults.IdleTimeout))
	defer cancel()
	calling = context.WithValue(calling, stepKey{}, inCall)
	if a == nil {
		return fn(calling, key.Derive(name))
	}

	return once(ctx, a, name, func(s *step[T]) (value T, err error) {
		ending, stop := finish.Ending(ctx)
		defer stop()
		deadline, _ := calling.Deadline()
		if err := a.Commit(ending, session.Checkpoint{Lease: time.Until(deadline)}); err != nil {
			return value, err
		}
		a.SetCalling(true)
		defer func() { // after an error or a panic, the point is empty and only ends the lease
			a.SetCalling(false)
			ending, stop := finish.Ending(ctx)
			defer stop()
			if failure := a.Commit(ending, s.point); failure != nil {
				value, err = *new(T), failure
			}
		}()
		value, err = fn(calling, key.Derive(name))
		return s.succeed(ctx, value, err)
	})
}

// A step is one Step or Call that has no stored value.
type step[T any] struct {
	attempt *attempt.Attempt
	name    string
	coder   record.Coder[T]
	// point is what to commit.
	point session.Checkpoint
}

// once returns the value that is stored under name, or else calls run.
func once[T any](ctx context.Context, a *attempt.Attempt, name string, run func(*step[T]) (T, error)) (value T, err error) {
	end, err := a.StartStep(ctx, name)
	if err != nil {
		return value, err
	}
	defer end()
	set, _ := a.Steps().Call()
	coder, _ := record.NewCoder[T](&record.Storage{Strict: set.Strict}, nil) // only a codec can be wrong
	if stored, found := a.Steps().Values()[name]; found {
		if value, err = coder.Decode(stored); err != nil {
			return value, a.FailStep(fault.InStep(name, fmt.Errorf("%w: %w", fault.ErrUnreadableResult, err)))
		}
		return value, nil
	}
	// This does not fail the attempt. If the step failed last time, the handler may take the same way round it.
	if err := a.CheckCaughtUp(); err != nil {
		return value, fault.InStep(name, err)
	}
	if err := a.CheckUnwritten(ctx, name); err != nil {
		return value, err
	}
	return run(&step[T]{attempt: a, name: name, coder: coder})
}

// succeed puts what the step's function has returned in the point, unless that is an error. Any failure from here
// on is the attempt's, since a handler would take it for the function's own, such as a declined card.
func (s *step[T]) succeed(ctx context.Context, value T, err error) (T, error) {
	if err != nil {
		return *new(T), err
	}
	data, first, err := s.coder.Marshal(value)
	if probe := probe.In(ctx); probe != nil && err == nil {
		_, key := s.attempt.Steps().Call()
		key.Value = key.Derive(s.name)
		err = probe.Disturb(s.attempt, key)
	}
	if err != nil {
		return *new(T), s.attempt.FailStep(fault.InStep(s.name, err))
	}
	s.point = session.Checkpoint{Name: s.name, Value: data}
	return first, nil
}
