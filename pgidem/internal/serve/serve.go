// Package serve takes one request from its key to its fate, whatever its transport: it
// picks the transaction, and lets the handler find it again.
package serve

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"strings"

	"github.com/pgidem/idempotency/pgidem/internal/admit"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/lend"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// A Pool is a driver's pool. Two are equal if they are the same pool.
type Pool interface {
	lend.Pool
	// Check returns an error if the pool is nil.
	Check() error
	// Gate returns a gate that leaves one connection free.
	Gate() admit.Gate
	// Peek is a claim.Peek, in one round trip if the driver can. It calls connected once it has a connection.
	Peek(ctx context.Context, statements []claim.Statement, connected func()) error
	// MayWait reports whether the library may ask for more connections than the pool has.
	MayWait() bool
	// Transaction returns a session that takes its connection through a gate.
	Transaction(admit.Gate) claim.Session
	// Savepoint returns a session inside a loan that the pool owns.
	Savepoint(*lend.Loan) claim.Session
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

// session returns a transaction of its own or, under idemtest, a savepoint in the test's.
func (s *Server) session(ctx context.Context, gate admit.Gate) claim.Session {
	session, inTest := inTestOn(ctx, s.pool)
	if session != nil {
		return session
	}
	if inTest {
		cmp.Or(s.warnings.Logger, slog.Default()).WarnContext(ctx, "pgidem: the test's transaction is on another pool, so this call "+
			"commits for real; begin the transaction that idemtest is given on the service's own pool")
	}
	return s.pool.Transaction(gate)
}

// inTestOn returns a savepoint in the transaction of ctx's test, or nil unless that is on pool.
func inTestOn(ctx context.Context, pool Pool) (_ claim.Session, inTest bool) {
	for r := In(ctx); r != nil; r = r.outer {
		if r.isTest() && pool.Owns(r.loan) {
			return pool.Savepoint(lend.Find(ctx, pool.Owns)), true
		}
		inTest = inTest || r.isTest()
	}
	return nil, inTest
}

// Run is claim.One in a transaction on pool, for a caller that is no transport.
func Run[T, Tx any](ctx context.Context, pool Pool, txIn func(context.Context) Tx,
	key record.Key, fingerprint []byte, fn func(context.Context, Tx) (T, error), opts claim.Options,
) (claim.Result[T], error) {
	if err := pool.Check(); err != nil {
		return claim.Result[T]{}, err
	}
	return claim.One(ctx, NewServer(pool, true, nil).session(ctx, admit.Gate{}), txIn, key, fingerprint, fn, func(set *claim.Settings) error {
		err := opts(set)
		set.RunOnly = "" // a savepoint in place of the transaction passes over such options
		set.Work = workOf(cmp.Or(set.Route, "Run"), key)
		return err
	})
}

// workOf tells one handler from another, before a router inside the middleware has.
func workOf(route string, key record.Key) string {
	subtree := strings.HasSuffix(route, "/") || strings.HasSuffix(route, "...}") || strings.HasSuffix(route, "*")
	if strings.Contains(route, "/") && !subtree { // a pattern, or a method of RPC
		return route
	}
	return Name(route, key.Operation)
}

// Lookup is claim.Lookup on pool.
func Lookup[T any](ctx context.Context, pool Pool, key record.Key, opts claim.Options) (claim.Result[T], bool, error) {
	if err := pool.Check(); err != nil {
		return claim.Result[T]{}, false, err
	}
	peek := func(ctx context.Context, statements []claim.Statement) error {
		return pool.Peek(ctx, statements, func() {})
	}
	if inTest, _ := inTestOn(ctx, pool); inTest != nil {
		peek = func(ctx context.Context, statements []claim.Statement) error {
			if err := inTest.Open(ctx, &claim.Settings{}, statements); err != nil {
				return err
			}
			return inTest.Undo(ctx)
		}
	}
	return claim.Lookup[T](ctx, peek, key, opts)
}

// Handle runs one request: in a transaction of its own, or in a savepoint of Outer's.
// If handler fails after the database has, the error is claim.Loan.Interrupted.
func Handle[T any](ctx context.Context, s *Server, key record.Key, fingerprint []byte,
	handler func(context.Context, *Request) (T, error), settings claim.Settings,
) (claim.Result[T], error) {
	outer, err := s.Outer(ctx)
	if err != nil {
		return claim.Result[T]{}, err
	}
	var session claim.Session
	switch {
	case outer.Loan() != nil:
		session = s.pool.Savepoint(outer.Loan())
	case key.Value == "":
		session = s.session(ctx, s.gate)
	default:
		session = s.session(ctx, s.gate.Watched(watch(s.pool, key)))
	}
	settings.Served, settings.Work = true, workOf(settings.Route, key)
	r := &Request{Key: key, Route: settings.Route, server: s}
	result, err := claim.One(ctx, session, lend.In, key, fingerprint, func(ctx context.Context, loan *lend.Loan) (T, error) {
		return run(r.enter(ctx, loan), r, handler)
	}, given(settings))
	r.warnIfUnused(ctx)
	return result, err
}

func run[T any](ctx context.Context, r *Request, handler func(context.Context, *Request) (T, error)) (T, error) {
	defer r.choice.close()
	value, err := handler(ctx, r)
	return value, cmp.Or(r.failure, err)
}

// given returns a transport's settings as options.
func given(settings claim.Settings) claim.Options {
	return func(set *claim.Settings) error {
		*set = settings
		set.RunOnly = "" // a savepoint in place of the transaction passes over such options
		return nil
	}
}

func (r *Request) warnIfUnused(ctx context.Context) {
	if r.Loan().KeptUnused() && !r.refused {
		r.Warn(ctx, "pgidem: a handler succeeded without using its transaction, so a retry may repeat "+
			"whatever it wrote; give its repository a DB from NewDB in place of the pool, and pass it the request's context")
	}
}

// Reserve stores key with an empty result in r's transaction, in place of any row with that
// fingerprint. It is for a transport inside r's, before the handler runs. No observer is told.
func (r *Request) Reserve(ctx context.Context, key record.Key, fingerprint []byte, settings claim.Settings) (err error) {
	settings.Observer = nil
	settings.Replies = claim.Replies[struct{}]{Codec: record.Codec[struct{}]{
		Encode: func(struct{}) ([]byte, error) { return []byte{}, nil },
		Decode: func([]byte) (struct{}, error) { return struct{}{}, nil },
	}}
	nothing := func(context.Context, *lend.Loan) (struct{}, error) { return struct{}{}, nil }
	reserve := func() (claim.Result[struct{}], error) {
		return claim.One(ctx, r.server.pool.Savepoint(r.loan), lend.In, key, fingerprint, nothing, given(settings))
	}
	r.loan.Aside(func() {
		var result claim.Result[struct{}]
		if result, err = reserve(); err != nil || !result.Replayed {
			return
		}
		// An earlier try has left the row, and it would expire before the outer key.
		session := r.server.pool.Savepoint(r.loan)
		if err = session.Open(ctx, &settings, claim.Unreserve(key, fingerprint)); err != nil {
			return
		}
		if err = session.Keep(ctx, nil); err == nil {
			_, err = reserve()
		}
	})
	return err
}
