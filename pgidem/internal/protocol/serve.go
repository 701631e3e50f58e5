package protocol

import (
	"context"
	"errors"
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
type Server struct{ db Database }

// NewServer returns a Server on db.
func NewServer(db Database) *Server { return &Server{db} }

// Outer returns the attempt that an outer middleware or interceptor has begun for the
// request of ctx, or nil. It is an error if that is on another pool.
func (s *Server) Outer(ctx context.Context) (*Attempt, error) {
	outer := Served(ctx)
	if outer != nil && outer.db != s.db {
		return nil, errors.New("applied twice, with different pools")
	}
	return outer, nil
}

// Serve runs one request: in a transaction of its own, or in a savepoint of Outer's.
// One of opts sets Settings.Request.
func Serve[T any, O ~func(*Settings) error](
	ctx context.Context, s *Server, key Key, fingerprint []byte, handle func(*Attempt) (T, error), opts []O,
) (Result[T], error) {
	outer, err := s.Outer(ctx)
	if err != nil {
		return Result[T]{}, err
	}
	session := OnPool(s.db.Pool)
	if outer != nil {
		session = InTx(outer.Tx())
	}
	a := session.attempt()
	a.served, a.db = true, s.db
	return Execute(ctx, session, key, fingerprint, handle, opts)
}
