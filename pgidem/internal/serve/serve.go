// Package serve takes one request from its key to its fate, whatever its transport: it
// picks the transaction, and lets the handler find it again.
package serve

import (
	"cmp"
	"context"
	"errors"
	"log/slog"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/attempt"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/fault"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/route"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Pool is a driver's pool. Two are equal if they are the same pool.
type Pool interface {
	route.Pool
	// Check returns an error if the pool is nil.
	Check() error
	// Usage describes the pool in an error.
	Usage() (used, size int)
	// Gate returns a gate that leaves one connection free.
	Gate() admit.Gate
	// Connect takes a connection for a session that opens once. That calls released when it has given the connection back.
	Connect(ctx context.Context, released func()) (session.Pooled, error)
}

// A Server runs the requests of one middleware or interceptor.
type Server struct {
	pool     Pool
	gate     admit.Gate
	warnings Warnings
}

// NewServer returns a Server on pool. Unless wholePool is set, all Servers on pool together
// leave one of its connections free. A nil logger stands for slog.Default.
func NewServer(pool Pool, wholePool bool, logger *slog.Logger) *Server {
	s := &Server{pool: pool, warnings: Warnings{Logger: logger}}
	if !wholePool {
		s.gate = pool.Gate()
	}
	return s
}

// Outer returns the request that an outer middleware or interceptor has begun for ctx, or
// nil. It is an error if that is on another pool.
func (s *Server) Outer(ctx context.Context) (*Request, error) {
	outer := In(ctx)
	for outer != nil && outer.isTest() {
		outer = outer.outer
	}
	if outer != nil && outer.server.pool != s.pool {
		return nil, errors.New("applied twice, with different pools")
	}
	return outer, nil
}

var errTestElsewhere = errors.New("pgidem: the test's transaction is not known to be from this pool, so the call would commit for real; " +
	"begin it with Begin on a DB of the service's own pool, or pass the context through pgidem.Detach if that is meant")

// sessionOn returns a transaction of its own or, under idemtest, a savepoint in the test's.
func sessionOn(ctx context.Context, pool Pool, gate admit.Gate, key record.Key) (session.Session, error) {
	switch {
	case attempt.Find(ctx, (*attempt.Attempt).IsTest) == nil:
		return &transaction{pool: pool, gate: gate, key: key}, nil
	case !isInTestOn(ctx, pool):
		return nil, errTestElsewhere
	}
	return attempt.Find(ctx, pool.Joins).Nested(), nil
}

func isInTestOn(ctx context.Context, pool Pool) bool {
	return attempt.Find(ctx, func(a *attempt.Attempt) bool { return a.IsTest() && pool.Joins(a) }) != nil
}

// Run is claim.One in a transaction on pool, for a caller that is no transport.
func Run[T, Tx any](ctx context.Context, pool Pool, txIn func(context.Context) Tx,
	key record.Key, fingerprint []byte, fn func(context.Context, Tx) (T, error), opts protocol.Option,
) (claim.Result[T], error) {
	if err := pool.Check(); err != nil {
		return claim.Result[T]{}, err
	}
	session, err := sessionOn(ctx, pool, admit.Gate{}, key)
	if err != nil {
		return claim.Result[T]{}, err
	}
	return claim.One(ctx, session, txIn, key, fingerprint, fn, func(set *protocol.Settings) error {
		err := opts(set)
		set.RunOnly = "" // a savepoint in place of the transaction passes over such options
		set.MayStep = true
		return err
	})
}

// Lookup is claim.Lookup on pool.
func Lookup[T any](ctx context.Context, pool Pool, key record.Key, opts protocol.Option) (claim.Result[T], bool, error) {
	if err := pool.Check(); err != nil {
		return claim.Result[T]{}, false, err
	}
	peek := pool.Peek
	if isInTestOn(ctx, pool) {
		peek = claim.PeekIn(attempt.Find(ctx, pool.Joins).Nested(), &protocol.Settings{})
	}
	return claim.Lookup[T](ctx, peek, key, opts)
}

// Handle runs one request: in a transaction of its own, or in a savepoint of Outer's.
// If handler fails after the database has, the error is session.Attempt.Interrupted.
func Handle[T any](ctx context.Context, s *Server, key record.Key, fingerprint []byte,
	handler func(context.Context, *Request) (T, error), settings protocol.Settings,
) (claim.Result[T], error) {
	outer, err := s.Outer(ctx)
	if err != nil {
		return claim.Result[T]{}, err
	}
	var session session.Session
	if outer.Attempt() != nil {
		session = outer.Attempt().Nested()
	} else if session, err = sessionOn(ctx, s.pool, s.gate, key); err != nil {
		return claim.Result[T]{}, err
	}
	settings.Served, settings.MayStep = true, outer.Attempt() == nil
	r := &Request{Key: key, Route: settings.Route, server: s}
	result, err := claim.One(ctx, session, attempt.In, key, fingerprint, func(ctx context.Context, a *attempt.Attempt) (T, error) {
		return run(r.enter(ctx, a), r, handler)
	}, protocol.Given(settings))
	r.warnIfUnused(ctx)
	if err == nil {
		r.warnIfFailed(ctx)
	}
	return result, err
}

// warnIfFailed gives the cause of a handler's own 5xx, of which the handler may have seen only an error of Postgres's.
func (r *Request) warnIfFailed(ctx context.Context) {
	if a := r.Attempt(); a != nil {
		if failure := a.Errors().Failure; failure != nil && !errors.Is(failure, fault.ErrCalledRollback) {
			logger := cmp.Or(r.server.warnings.Logger, slog.Default()) // each time, since the cause may differ
			logger.WarnContext(ctx, "pgidem: the attempt had failed before its handler answered", "route", Name(r.Route, r.Path), "error", failure)
		}
	}
}

func run[T any](ctx context.Context, r *Request, handler func(context.Context, *Request) (T, error)) (T, error) {
	defer r.choice.close()
	value, err := handler(ctx, r)
	// If a response has found no room, Gin reports a failed write too. The client is to hear the cause.
	if errors.Is(err, fault.ErrNoRoom) {
		return value, err
	}
	return value, cmp.Or(r.failure, err)
}

func (r *Request) warnIfUnused(ctx context.Context) {
	if a := r.Attempt(); a != nil && a.Result() == nil && !a.Used() && !r.refused {
		r.Warn(ctx, "pgidem: a handler succeeded without using its transaction, so a retry may repeat "+
			"whatever it wrote; give its repository a DB from NewDB in place of the pool, and pass it the request's context")
	}
}

// Reserve stores key with an empty result in r's transaction, in place of any row with that
// fingerprint. It is for a transport inside r's, before the handler runs. No observer is told.
func (r *Request) Reserve(ctx context.Context, key record.Key, fingerprint []byte, settings protocol.Settings) (err error) {
	settings.Observer = nil
	settings.Seals = false // Unreserve goes by the column fingerprint, which says nothing of the request
	settings.Replies = claim.Replies[struct{}]{Codec: record.Codec[struct{}]{
		Encode: func(struct{}) ([]byte, error) { return []byte{}, nil },
		Decode: func([]byte) (struct{}, error) { return struct{}{}, nil },
	}}
	nothing := func(context.Context, *attempt.Attempt) (struct{}, error) { return struct{}{}, nil }
	reserve := func() (claim.Result[struct{}], error) {
		return claim.One(ctx, r.attempt.Nested(), attempt.In, key, fingerprint, nothing, protocol.Given(settings))
	}
	r.attempt.Uncounted(func() {
		var result claim.Result[struct{}]
		if result, err = reserve(); err != nil || !result.Replayed {
			return
		}
		// An earlier try has left the row, and it would expire before the outer key.
		session := r.attempt.Nested()
		if err = session.Open(ctx, &settings, claim.Unreserve(key, fingerprint)); err != nil {
			return
		}
		if err = session.Keep(ctx, nil); err == nil {
			_, err = reserve()
		}
	})
	return err
}
