package rpc

import (
	"encoding/base64"
	"fmt"
)

// The values of Call.Protocol, as connect-go spells them.
const (
	ProtocolGRPC    = "grpc"
	protocolWeb     = "grpcweb"
	protocolConnect = "connect"
)

// What clients take by default, and what they count for a value beside it and its name.
const (
	grpcLimit, grpcOverhead = 16 << 20, 32 // grpc-go, for headers and for trailers
	httpLimit, httpOverhead = 10 << 20, 4  // net/http; HTTP/2 counts more
)

// checkMetadataSize refuses what a client would drop after the commit, and at every replay.
// It counts only what the handler has set, so it errs towards sending.
func (s *Server) checkMetadataSize(call *Call, fields []Field) error {
	var size, limit int64
	switch call.Protocol {
	case ProtocolGRPC:
		header, trailer := wireSize(fields, grpcOverhead)
		size, limit = max(header, trailer), grpcLimit
	case protocolConnect: // whose trailers are sent as headers
		header, trailer := wireSize(fields, httpOverhead)
		size, limit = header+trailer, httpLimit
	case protocolWeb: // whose trailers are in the body
		size, _ = wireSize(fields, httpOverhead)
		limit = httpLimit
	}
	if limit = max(limit, s.cfg.MaxResponseBytes); size > limit {
		return fmt.Errorf("the response's metadata is %d bytes, over the %d that a client takes; "+
			"move it into the message or, if the clients' limit is raised, raise Config.MaxResponseBytes to it", size, limit)
	}
	return nil
}

func wireSize(fields []Field, overhead int) (header, trailer int64) {
	for _, field := range fields {
		for _, value := range field.Values {
			n := len(value)
			if IsBinary(field.Name) {
				n = base64.RawStdEncoding.EncodedLen(n)
			}
			if n += len(field.Name) + overhead; field.Trailer {
				trailer += int64(n)
			} else {
				header += int64(n)
			}
		}
	}
	return header, trailer
}
