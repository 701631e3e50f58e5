package rpc

import (
	"fmt"

	"google.golang.org/protobuf/reflect/protoreflect"
)

const usualKeyField = "request_id"

// likelyKeyFields are names that APIs give to a key.
var likelyKeyFields = []protoreflect.Name{
	usualKeyField, "idempotency_key", "idempotency_token", "idempotency_id", "client_token", "client_request_token", "client_request_id",
	"requestId", "idempotencyKey", "idempotencyToken", "clientToken",
}

// stringField returns the field of that name if it can hold a key, or nil.
func stringField(request protoreflect.MessageDescriptor, name string) protoreflect.FieldDescriptor {
	field := request.Fields().ByName(protoreflect.Name(name))
	if field != nil && field.Kind() == protoreflect.StringKind && !field.IsList() {
		return field
	}
	return nil
}

// checkKeyField returns an error if what Config.KeyField has named is likely to be a mistake.
// A request may lack the usual field: a KeyField returns that name for all the methods that it leaves alone.
func checkKeyField(method string, request protoreflect.MessageDescriptor, name string) error {
	lacksUsual := name == usualKeyField && request.Fields().ByName(usualKeyField) == nil
	if name == "" || lacksUsual || stringField(request, name) != nil {
		return nil
	}
	return fmt.Errorf(`Config.KeyField: the request of %s has no top-level string field %q; `+
		`return its name as in the .proto file, or "" for metadata alone`, method, name)
}

// checkLikelyFields returns an error if a client may take a field for its key, and the server
// does not. Reading it could be as wrong as ignoring it, since it may name a resource.
func checkLikelyFields(request protoreflect.Message, key string) error {
	for _, name := range likelyKeyFields {
		field := request.Descriptor().Fields().ByName(name)
		if field == nil || !request.Has(field) {
			continue
		}
		if value := request.Get(field).String(); value != "" && value != key {
			return fmt.Errorf(`the request sets %s, which may or may not be its idempotency key; `+
				`have Config.KeyField return that name if it is, or "" if it is not`, name)
		}
	}
	return nil
}
