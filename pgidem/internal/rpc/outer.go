package rpc

import (
	"context"
	"errors"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/record"
	"github.com/pgidem/idempotency/pgidem/internal/serve"
)

// reservedFingerprint is that of a key whose response is stored by an outer middleware or
// interceptor. No request's form starts with a zero. Stored rows hold it: it may never change.
const reservedFingerprint = "\x00pgidem: reserved for an outer key"

// leaveToOuter reports whether a call is that of the outer middleware or interceptor.
// If not, this one serves it.
//
// The outer one may miss a key that is only in the field, and stores those that it finds under
// a scope and operation of its own. So that two tries meet wherever they carry the key, this
// one reserves its own key too, in the outer transaction. It stores no response there, as the
// outer one's settings say who may see that, and whether it is encrypted.
func (s *Server) leaveToOuter(ctx context.Context, method string, found callKey, outer *serve.Request) (bool, error) {
	scope, err := outer.CheckInnerScope(ctx, s.cfg.Scope)
	if err != nil {
		return false, internalError(err)
	}
	switch {
	case found.value == "" && s.cfg.KeylessTx:
		return true, outer.Begin()
	case found.value == "":
		return true, nil
	case found.value != outer.Key.Value:
		return false, nil
	case found.field == nil:
		return true, nil
	}
	key := record.Key{Scope: scope, Operation: method, Value: found.value}
	if key == outer.Key {
		return true, nil
	}
	err = outer.Reserve(ctx, key, []byte(reservedFingerprint), s.settings)
	if errors.Is(err, pgidem.ErrMismatch) { // this one has served an earlier try
		return false, nil
	}
	return true, err
}

// passOn runs the handler in the transaction of the outer middleware or interceptor.
func (s *Server) passOn(ctx context.Context, call *Call, outer *serve.Request) (Reply, *Refusal) {
	behindHTTP := outer.Route != call.Method // an outer interceptor's route is the method
	if behindHTTP && outer.Key.Value != "" {
		ctx = outer.Lasting(ctx) // past the client's deadline, which the framework has added since
	}
	reply, err := call.Handle(ctx)
	if outer.Attempt() == nil {
		return reply, nil
	}
	// An outer interceptor has a limit of its own.
	if err == nil && reply.Err == nil && behindHTTP {
		err = s.checkMetadataSize(call, reply.Metadata)
	}
	if err != nil {
		return Reply{}, s.refuse(ctx, call.Method, internalError(err), false)
	}
	return reply, nil
}
