package idemconnect

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"connectrpc.com/connect"

	"github.com/pgidem/idempotency/pgidem/internal/rpc"
)

// A section is the headers or the trailers of a call's connect.CallInfo. Outer
// interceptors write there too, so the handler's part is what has changed.
type section struct {
	live, before http.Header
	trailer      bool
}

type sections [2]section

func watch(ctx context.Context) sections {
	header, trailer := http.Header{}, http.Header{}
	if info, ok := connect.CallInfoForHandlerContext(ctx); ok {
		header, trailer = info.ResponseHeader(), info.ResponseTrailer()
	}
	return sections{{header, header.Clone(), false}, {trailer, trailer.Clone(), true}}
}

func (s section) of(response connect.AnyResponse) http.Header {
	if s.trailer {
		return response.Trailer()
	}
	return response.Header()
}

// fields returns what the handler has set, in the order that Connect sends it.
func (all sections) fields(response connect.AnyResponse) (fields []rpc.Field, err error) {
	for _, s := range all {
		for _, name := range slices.Sorted(maps.Keys(s.before)) {
			if !hasPrefix(s.live[name], s.before[name]) {
				fields = append(fields, rpc.Field{Name: strings.ToLower(name), Trailer: s.trailer, Replaces: true})
			}
		}
		if fields, err = s.appendAdded(fields, s.live, s.before); err != nil {
			return nil, err
		}
		if fields, err = s.appendAdded(fields, s.of(response), nil); err != nil {
			return nil, err
		}
	}
	return fields, nil
}

func (s section) appendAdded(fields []rpc.Field, header, before http.Header) ([]rpc.Field, error) {
	for _, name := range slices.Sorted(maps.Keys(header)) {
		field := rpc.Field{Name: strings.ToLower(name), Values: header[name], Trailer: s.trailer}
		if hasPrefix(field.Values, before[name]) {
			field.Values = field.Values[len(before[name]):]
		}
		if len(field.Values) == 0 {
			continue
		}
		if rpc.IsBinary(field.Name) {
			encoded := strings.Join(field.Values, ",")
			field.Values = nil
			for part := range strings.SplitSeq(encoded, ",") {
				value, err := connect.DecodeBinaryHeader(strings.TrimSpace(part))
				if err != nil {
					return nil, fmt.Errorf("the metadata %s is not base64; use connect.EncodeBinaryHeader", field.Name)
				}
				field.Values = append(field.Values, string(value))
			}
		}
		fields = append(fields, field)
	}
	return fields, nil
}

func hasPrefix(values, prefix []string) bool {
	return len(values) >= len(prefix) && slices.Equal(values[:len(prefix)], prefix)
}

// restore takes back what the handler has set, which may describe work that was undone.
func (all sections) restore() {
	for _, s := range all {
		clear(s.live)
		maps.Copy(s.live, s.before)
	}
}

func (all sections) replay(fields []rpc.Field, response connect.AnyResponse) {
	for _, field := range fields {
		s := all[0]
		if field.Trailer {
			s = all[1]
		}
		if field.Replaces {
			s.live.Del(field.Name)
		}
		for _, value := range field.Values {
			if rpc.IsBinary(field.Name) {
				value = connect.EncodeBinaryHeader([]byte(value))
			}
			s.of(response).Add(field.Name, value)
		}
	}
}
