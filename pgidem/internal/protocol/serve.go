package protocol

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"
)

// A Fate is what becomes of work that returned no error.
type Fate int

// The fates.
const (
	Commit Fate = iota
	RollBack
	RollBackAndStore
)

// A Request is what a transport adds to the settings of one call.
type Request struct {
	// Route is Event.Route.
	Route string
	// Keyless runs the work in a unit of its own and remembers nothing.
	Keyless bool
	// LockOnly holds the key with neither fingerprint nor result.
	LockOnly bool
	// MayRewind pays for the savepoint that RollBackAndStore needs.
	MayRewind bool
	// AcquireTimeout, if positive, bounds the wait for a pooled connection.
	AcquireTimeout time.Duration
	// Replies is a Replies[T] for the call's T, or nil.
	Replies any
}

// Replies says how a transport's results are kept. Its codec may leave parts out on
// purpose, so the first call gets the result itself rather than what was stored.
type Replies[T any] struct {
	Codec[T]
	// Judge, if set, picks the fate of a result. The default is Commit.
	Judge func(*Attempt, T) (Fate, error)
}

// A Server runs the requests of one middleware or interceptor.
type Server struct {
	db     Database
	gate   *gate
	logger *slog.Logger
	// unused has the routes that were logged for not using their transaction.
	unused sync.Map
}

// NewServer returns a Server on db. Unless wholePool is set, all Servers on db together
// leave one of its connections free. A nil logger stands for slog.Default.
func NewServer(db Database, wholePool bool, logger *slog.Logger) *Server {
	s := &Server{db: db, logger: logger}
	switch {
	case wholePool:
	case db.Pool != nil:
		s.gate = gateOf(db.Pool)
	default:
		s.gate = gateOf(db.SQL)
	}
	return s
}

// Outer returns the attempt that an outer middleware or interceptor has begun for the
// request of ctx, or nil. It is an error if that is on another pool.
func (s *Server) Outer(ctx context.Context) (*Attempt, error) {
	outer := attemptIn(ctx).find(func(a *Attempt) bool { return a.served })
	if outer != nil && outer.db != s.db {
		return nil, errors.New("applied twice, with different pools")
	}
	return outer, nil
}

// Serve runs one request: in a transaction of its own, or in a savepoint of Outer's.
// One of opts sets Settings.Request. If handle fails after the database has, the error
// is Attempt.Interrupted.
func Serve[T any, O ~func(*Settings) error](
	ctx context.Context, s *Server, key Key, fingerprint []byte, handle func(*Attempt) (T, error), opts []O,
) (Result[T], error) {
	outer, err := s.Outer(ctx)
	if err != nil {
		return Result[T]{}, err
	}
	var session Session
	if outer != nil {
		session = outer.nested(s.db)
	} else {
		session = s.db.Session(ctx, s.logger)
	}
	a := session.attempt()
	a.served, a.gate = true, s.gate
	result, err := Execute(ctx, session, key, fingerprint, handle, opts)
	if a.committed && !a.Used() {
		if _, seen := s.unused.LoadOrStore(a.Route, true); !seen {
			cmp.Or(s.logger, slog.Default()).WarnContext(ctx, "pgidem: a handler succeeded without using its transaction, so a retry may repeat "+
				"whatever it wrote; give its repository a DB from NewDB in place of the pool, and pass it the request's context", "route", a.Route)
		}
	}
	return result, err
}
