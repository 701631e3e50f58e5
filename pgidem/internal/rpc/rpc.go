// Package rpc is what idemgrpc and idemconnect share: the key, the fingerprint, the stored
// reply and the statuses. It is a module of its own so that protobuf stays out of the root
// module, and it knows neither framework.
//
// A program may pair an old interceptor with a new version of this module, so what is
// exported here can only grow.
package rpc

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// A Server runs the calls of one interceptor.
type Server struct {
	// name is the interceptor's package, for errors and the log.
	name     string
	cfg      Config
	settings protocol.Settings
	core     *protocol.Server
	// warned has each warning that was logged.
	warned sync.Map
}

// NewServer returns a Server on db, or an error if cfg is invalid.
func NewServer(name string, db protocol.Database, cfg Config) (*Server, error) {
	if db.Check() != nil {
		return nil, fmt.Errorf("%s: pool is nil", name)
	}
	settings, err := cfg.resolve()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return &Server{name: name, cfg: cfg, settings: settings, core: protocol.NewServer(db, cfg.WholePool, cfg.Logger)}, nil
}

// Logger returns the logger of the Config.
func (s *Server) Logger() *slog.Logger { return cmp.Or(s.cfg.Logger, slog.Default()) }

// warnOnce logs message the first time that it is given for method.
func (s *Server) warnOnce(ctx context.Context, method, message string) {
	type warning struct{ method, message string }
	if _, seen := s.warned.LoadOrStore(warning{method, message}, true); !seen {
		s.Logger().WarnContext(ctx, s.name+": "+message, "method", method)
	}
}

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
	// Protocol is ProtocolGRPC, or that of a connect.Peer. An old interceptor leaves it empty.
	Protocol string
	// Handle runs the handler, and must let nothing reach the client. It returns an error
	// only if it cannot record the reply.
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

	key := protocol.Key{Operation: call.Method, Value: found.value}
	var value []byte
	key.Scope, err = s.scope(ctx)
	switch settings.Keyless = key.Value == ""; {
	case err != nil, settings.Keyless:
	case request == nil:
		err = fmt.Errorf("the request, a %T, is not a protobuf message and has no fingerprint", call.Request)
	default:
		value, err = s.fingerprint(ctx, call.Method, request, found.field)
	}
	if err != nil {
		settings.Report(ctx, start, call.Method, protocol.Error, err)
		return Reply{}, s.refuse(ctx, call.Method, internalError(err), false)
	}

	settings.Replies = s.replies(&call, settings.Keyless)
	handle := func(a *protocol.Attempt) (Reply, error) {
		a.Allow(allFates...)
		return call.Handle(a)
	}
	result, err := protocol.Serve(ctx, s.core, key, value, handle,
		[]pgidem.Option{func(set *protocol.Settings) error {
			*set = settings
			return nil
		}})
	if err != nil {
		return Reply{}, s.refuse(ctx, call.Method, err, settings.Keyless)
	}
	reply := result.Value
	if reply.Replayed = result.Replayed; reply.Replayed {
		reply.Metadata = append(reply.Metadata, Field{Name: ReplayHeader, Values: []string{"true"}})
	}
	return reply, nil
}

func (s *Server) scope(ctx context.Context) (string, error) {
	scope, err := s.cfg.Scope(ctx)
	if err == nil {
		err = protocol.CheckScope(scope)
	}
	if err != nil {
		return "", fmt.Errorf("Config.Scope: %w", err)
	}
	return scope, nil
}

func (s *Server) replies(call *Call, keyless bool) protocol.Replies[Reply] {
	var message []byte // from Judge, which also runs for a call that stores nothing
	return protocol.Replies[Reply]{
		Judge: func(a *protocol.Attempt, reply Reply) (protocol.Fate, error) {
			fate, err := s.judge(a, reply)
			if err == nil && reply.Err == nil && fate != protocol.RollBack {
				message, err = s.marshal(call, reply, keyless || fate != protocol.Commit)
			}
			return fate, err
		},
		Codec: protocol.Codec[Reply]{
			Encode: func(reply Reply) ([]byte, error) { return encodeReply(reply, message, call.Schema) },
			Decode: func(data []byte) (Reply, error) { return decodeReply(data, call.Schema) },
		},
	}
}
