// Package rpc is what idemgrpc and idemconnect share: the key, the fingerprint, the stored
// reply and the statuses. It is a module of its own so that protobuf stays out of the root
// module, and it knows neither framework.
package rpc

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/claim"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
	"github.com/pgidem/idempotency/pgidem/internal/session"
)

// A Server runs the calls of one interceptor.
type Server struct {
	// name is the interceptor's package, for errors and the log.
	name     string
	cfg      Config
	settings protocol.Settings
	core     *serve.Server
}

// NewServer returns a Server on pool, or an error if cfg is invalid.
func NewServer(name string, pool serve.Pool, cfg Config) (*Server, error) {
	if pool.Check() != nil {
		return nil, fmt.Errorf("%s: pool is nil", name)
	}
	settings, err := cfg.resolve()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return &Server{name: name, cfg: cfg, settings: settings, core: serve.NewServer(pool, cfg.WholePool, cfg.Logger)}, nil
}

// Logger returns the logger of the Config.
func (s *Server) Logger() *slog.Logger { return cmp.Or(s.cfg.Logger, slog.Default()) }

// InTx reports whether the call that ctx belongs to has a transaction by now.
func InTx(ctx context.Context) bool { return serve.In(ctx).Attempt() != nil }

// A Call is one unary request.
type Call struct {
	// Method is "/package.Service/Method", and Schema its descriptor or nil.
	Method string
	Schema protoreflect.MethodDescriptor
	// Request is whatever the framework's codec made.
	Request any
	// Keys are the values of KeyHeader.
	Keys []string
	// JSON is true if the response will be sent as that.
	JSON bool
	// Protocol is ProtocolGRPC, or that of a connect.Peer.
	Protocol string
	// Handle runs the handler, and must let nothing reach the client while InTx is true. It returns
	// an error only if it cannot record the reply.
	Handle func(context.Context) (Reply, error)
}

// Serve answers call with the handler's reply, a stored one, or a refusal. By then the
// transaction has ended, unless it is an outer middleware's or interceptor's.
func (s *Server) Serve(ctx context.Context, call Call) (Reply, *Refusal) {
	start, settings := time.Now(), s.settings
	settings.Route = call.Method
	outer, err := s.core.Outer(ctx)
	if err != nil {
		return Reply{}, s.refuse(ctx, call.Method, internalError(fmt.Errorf("the interceptor is %w", err)), false)
	}

	request := asProto(call.Request)
	found, err := s.findKey(ctx, &call, request)
	if err != nil {
		if refusal := s.refusalFor(ctx, err, false); refusal.cause != nil {
			settings.Report(ctx, start, call.Method, protocol.Error, refusal.cause)
		} else {
			settings.Report(ctx, start, call.Method, protocol.Invalid, fmt.Errorf("%w: %w", pgidem.ErrInvalidKey, err))
		}
		return Reply{}, s.refuse(ctx, call.Method, err, false)
	}
	if outer != nil {
		switch leave, err := s.leaveToOuter(ctx, call.Method, found, outer); {
		case err != nil:
			return Reply{}, s.refuse(ctx, call.Method, err, false)
		case leave:
			return s.passOn(ctx, &call, outer)
		}
	}

	key := record.Key{Operation: call.Method, Value: found.value}
	settings.Keyless = key.Value == ""
	switch {
	case settings.Keyless && s.cfg.SkipKeyless:
		reply, _ := call.Handle(ctx) // nothing is recorded
		return reply, nil
	case settings.Keyless && !s.cfg.KeylessTx:
		handle := s.handler(&call, &settings)
		reply, passed, err := serve.HandleKeyless(ctx, s.core, func() error { return nil }, handle, settings)
		if err != nil && !passed {
			return Reply{}, s.refuse(ctx, call.Method, err, true)
		}
		return reply, nil
	}

	var value []byte
	key.Scope, err = serve.Scope(ctx, !settings.Keyless, s.cfg.Scope)
	switch {
	case err != nil, settings.Keyless:
	case request == nil:
		err = fmt.Errorf("the request, a %T, is not a protobuf message and has no fingerprint", call.Request)
	default:
		value, err = s.fingerprint(ctx, request, found.field)
	}
	if err != nil {
		settings.Report(ctx, start, call.Method, protocol.Error, err)
		return Reply{}, s.refuse(ctx, call.Method, internalError(err), false)
	}

	handle := s.handler(&call, &settings)
	result, err := serve.Handle(ctx, s.core, key, value, handle, settings)
	if err != nil {
		return Reply{}, s.refuse(ctx, call.Method, err, settings.Keyless)
	}
	reply := result.Value
	if reply.Replayed = result.Replayed; reply.Replayed {
		reply.Metadata = append(reply.Metadata, Field{Name: ReplayHeader, Values: []string{"true"}})
	}
	return reply, nil
}

// handler returns what runs call, and sets how its reply is judged and stored.
func (s *Server) handler(call *Call, settings *protocol.Settings) func(context.Context, *serve.Request) (Reply, error) {
	var (
		served  *serve.Request
		message []byte // from Judge, which also runs for a call that stores nothing
	)
	settings.Replies = claim.Replies[Reply]{
		Judge: func(ctx context.Context, _ session.Attempt, reply Reply) (session.Fate, error) {
			fate, err := s.judge(ctx, served, reply)
			if isSent := reply.Err == nil && fate != session.RollBack; err == nil && (isSent || fate == session.Commit) {
				message, err = s.marshal(call, reply, settings.Keyless || fate != session.Commit)
			}
			return fate, err
		},
		Codec: record.Codec[Reply]{
			Encode: func(reply Reply) ([]byte, error) { return encodeReply(reply, message, call.Schema) },
			Decode: func(data []byte) (Reply, error) { return decodeReply(data, call.Schema) },
		},
	}
	return func(ctx context.Context, r *serve.Request) (Reply, error) {
		served, r.CannotStoreFailures = r, true
		return call.Handle(ctx)
	}
}
