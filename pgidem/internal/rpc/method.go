package rpc

import (
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"
)

// FindMethod returns the method "/package.Service/Method" if it is linked in, or nil.
func FindMethod(name string) protoreflect.MethodDescriptor {
	rest, rooted := strings.CutPrefix(name, "/")
	service, method, ok := strings.Cut(rest, "/")
	// With a dot in method the full name may be right, but no call is spelt that way.
	if !rooted || !ok || strings.Contains(method, ".") {
		return nil
	}
	found, _ := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(service + "." + method))
	descriptor, _ := found.(protoreflect.MethodDescriptor)
	return descriptor
}

func hasNoSideEffects(method protoreflect.MethodDescriptor) bool {
	options, _ := method.Options().(*descriptorpb.MethodOptions)
	return options.GetIdempotencyLevel() == descriptorpb.MethodOptions_NO_SIDE_EFFECTS
}

// Covers reports whether calls of a unary method are to be served. schema may be nil.
func (s *Server) Covers(method string, schema protoreflect.MethodDescriptor) bool {
	if len(s.cfg.Methods) > 0 {
		return slices.Contains(s.cfg.Methods, method)
	}
	// gRPC's own services, such as health checks, carry no mark. They have no tenant, and
	// must answer while the database is down.
	for _, prefix := range []string{"/grpc.health.", "/grpc.channelz."} {
		if strings.HasPrefix(method, prefix) {
			return false
		}
	}
	return schema == nil || !hasNoSideEffects(schema)
}
