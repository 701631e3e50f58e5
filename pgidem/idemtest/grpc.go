package idemtest

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// A gRPC server is an http.Handler, so a call is a request like any other, but for what is here.

// frameHead is the length of what precedes a message: a flag for compression, and its size.
const frameHead = 5

func mediaType(header http.Header) string {
	name, _, _ := strings.Cut(header.Get("Content-Type"), ";")
	return strings.ToLower(strings.TrimSpace(name))
}

func isGRPC(header http.Header) bool {
	name, _, _ := strings.Cut(mediaType(header), "+")
	return name == "application/grpc"
}

// isProtobuf is also true of Connect's own protocol, which has no frames.
func isProtobuf(header http.Header) bool {
	return slices.Contains([]string{"application/grpc", "application/grpc+proto", "application/proto"}, mediaType(header))
}

// unframe returns the message of a body that is one plain frame.
func unframe(body []byte) (message []byte, ok bool) {
	if len(body) < frameHead || body[0] != 0 || int64(binary.BigEndian.Uint32(body[1:])) != int64(len(body)-frameHead) {
		return body, false
	}
	return body[frameHead:], true
}

func frame(message []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
}

// unknownField is a zero in the highest field that a protobuf message can have.
const unknownField = "\xf8\xff\xff\xff\x0f\x00"

// grpcEnd returns an HTTP status that means as much to Check as how the call ended, and
// describes a failure. The status of a call whose client has hung up may never be written.
func grpcEnd(header http.Header, hungUp bool) (status int, failure string) {
	trailer := func(name string) string { return header.Get(name) + strings.Join(header[http.TrailerPrefix+name], "") }
	code := trailer("Grpc-Status")
	switch {
	case code == "0", hungUp:
		return http.StatusOK, ""
	case code == "":
		return http.StatusInternalServerError, "no gRPC status"
	}
	message := trailer("Grpc-Message")
	if plain, err := url.PathUnescape(message); err == nil {
		message = plain
	}
	status = http.StatusBadRequest
	if code == "2" || code == "13" || code == "15" { // Unknown, Internal and DataLoss
		status = http.StatusInternalServerError
	}
	return status, fmt.Sprintf("the gRPC status %s %#.200q", code, message)
}

// sameMessage compares protobuf bodies whatever the order of their fields, since a map's
// entries are written in any.
func sameMessage(a, b []byte) bool {
	const depth = 32
	a, _ = unframe(a)
	b, _ = unframe(b)
	return bytes.Equal(sortFields(a, depth), sortFields(b, depth))
}

// sortFields returns what is no message as it is.
func sortFields(message []byte, depth int) []byte {
	var fields [][]byte
	for rest := message; len(rest) > 0; {
		tag, head := binary.Uvarint(rest)
		if head <= 0 || depth == 0 {
			return message
		}
		value, n := binary.Uvarint(rest[head:])
		var size uint64
		switch wireType := tag & 7; {
		case wireType == 0 && n > 0:
			head += n
		case wireType == 1 && len(rest) >= head+8:
			head += 8
		case wireType == 2 && n > 0 && value <= uint64(len(rest)-head-n):
			head, size = head+n, value
		case wireType == 5 && len(rest) >= head+4:
			head += 4
		default:
			return message
		}
		end := head + int(size)
		fields, rest = append(fields, slices.Concat(rest[:head], sortFields(rest[head:end], depth-1))), rest[end:]
	}
	slices.SortFunc(fields, bytes.Compare)
	return slices.Concat(fields...)
}
