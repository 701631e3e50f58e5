package rpc

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/keyheader"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// The names in metadata.
const (
	KeyHeader    = "idempotency-key"
	ReplayHeader = "idempotent-replayed"
)

// A callKey is the key that a call carries, and where it may be.
type callKey struct {
	// value is "" if there is none.
	value     string
	fieldName string
	// field is nil unless the request has a string of that name.
	field protoreflect.FieldDescriptor
}

// Key returns the key of the call that ctx belongs to.
func Key(ctx context.Context) (key pgidem.Key, ok bool) {
	if a := protocol.Served(ctx); a != nil {
		key = pgidem.Key(a.Key)
	}
	return key, key.Value != ""
}

// Skips reports whether call is to pass through untouched, for having no key.
func (s *Server) Skips(ctx context.Context, call Call) bool {
	if !s.cfg.SkipKeyless {
		return false
	}
	key, err := s.findKey(ctx, &call, asProto(call.Request))
	return err == nil && key.value == ""
}

// findKey returns the key of call, or a *Refusal. request may be nil.
func (s *Server) findKey(ctx context.Context, call *Call, request proto.Message) (key callKey, err error) {
	key.fieldName = s.cfg.keyFieldName(call.Method)
	var inField string
	if request != nil {
		m := request.ProtoReflect()
		// Without Has, a default of proto2's would be the key of every call.
		if key.field = stringField(m.Descriptor(), key.fieldName); key.field != nil && m.Has(key.field) {
			inField = m.Get(key.field).String()
		}
	}
	if key.field == nil && len(call.Keys) == 0 {
		// The client may have sent a key, in the field that was meant.
		if err := checkKeyField(call.Method, key.fieldName); err != nil {
			return key, internalError(err)
		}
	}

	switch key.value, err = headerKey(call.Keys); {
	case err != nil, inField == "":
	case key.value != "" && key.value != inField:
		err = errors.New(key.fieldName + " and the " + KeyHeader + " metadata differ")
	default:
		key.value, err = inField, protocol.CheckValue(inField)
	}
	s.warnOfFields(ctx, call.Method, request, key)
	switch {
	case err != nil:
		return key, badRequest("IDEMPOTENCY_KEY_INVALID", fmt.Sprintf("The idempotency key is invalid: %v.", err))
	case key.value == "" && s.cfg.RequireKey:
		where := "the " + KeyHeader + " metadata"
		if key.field != nil {
			where = key.fieldName + " or " + where
		}
		return key, badRequest("IDEMPOTENCY_KEY_MISSING", "An idempotency key is required, in "+where+".")
	}
	return key, nil
}

// headerKey returns the one key that all values of the metadata spell, or "" if there
// are no values.
func headerKey(values []string) (string, error) {
	if len(values) == 0 {
		return "", nil
	}
	key, err := keyheader.Parse(values)
	if err != nil {
		return "", err
	}
	return key, protocol.CheckValue(key)
}
