package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
	"github.com/pgidem/idempotency/pgidem/internal/keyheader"
	"github.com/pgidem/idempotency/pgidem/internal/record"
)

// The names in metadata.
const (
	KeyHeader    = "idempotency-key"
	ReplayHeader = "idempotent-replayed"
)

// A callKey is the key that a call carries, and where it may be.
type callKey struct {
	// value is "" if there is none.
	value string
	// field is the request's string that may hold the key, or nil. No fingerprint covers it.
	field protoreflect.FieldDescriptor
}

// findKey returns the key of call, or a *Refusal. request may be nil.
func (s *Server) findKey(ctx context.Context, call *Call, request proto.Message) (key callKey, err error) {
	if key.value, err = headerKey(call.Keys); err != nil {
		return key, invalidKey(err)
	}
	if request != nil {
		if key, err = s.withField(ctx, call.Method, request.ProtoReflect(), key.value); err != nil {
			return key, err
		}
	}
	if key.value == "" && s.cfg.RequireKey {
		where := "the " + KeyHeader + " metadata"
		if key.field != nil && s.readsField() {
			where = string(key.field.Name()) + " or " + where
		}
		return key, badRequest("IDEMPOTENCY_KEY_MISSING", "An idempotency key is required, in "+where+".")
	}
	return key, nil
}

// readsField reports whether the Config has said that a field is the key.
func (s *Server) readsField() bool { return s.cfg.KeyField != nil || len(s.cfg.Methods) > 0 }

// withField returns the key of a call, given that of its metadata.
func (s *Server) withField(ctx context.Context, method string, request protoreflect.Message, inMetadata string) (callKey, error) {
	name := usualKeyField
	if s.cfg.KeyField != nil {
		name = s.cfg.KeyField(method)
	}
	key := callKey{inMetadata, stringField(request.Descriptor(), name)}
	// Without Has, a default of proto2's would be the key of every call.
	if s.readsField() && key.field != nil && request.Has(key.field) && request.Get(key.field).String() != "" {
		key.value = request.Get(key.field).String()
		if inMetadata != "" && inMetadata != key.value {
			return key, invalidKey(errors.New(name + " and the " + KeyHeader + " metadata differ"))
		}
		if err := record.CheckValue(key.value); err != nil {
			return key, invalidKey(err)
		}
	}

	if key.value != "" && s.readsField() {
		return key, nil
	}
	var err error
	if s.cfg.KeyField != nil { // the client may have sent a key, in the field that was meant
		err = checkKeyField(method, request.Descriptor(), name)
	} else {
		outer, _ := idemhttp.Key(ctx)
		err = checkLikelyFields(request, cmp.Or(key.value, outer.Value))
	}
	if err != nil {
		return key, internalError(err)
	}
	return key, nil
}

func invalidKey(err error) *Refusal {
	return badRequest("IDEMPOTENCY_KEY_INVALID", fmt.Sprintf("The idempotency key is invalid: %v.", err))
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
	return key, record.CheckValue(key)
}
