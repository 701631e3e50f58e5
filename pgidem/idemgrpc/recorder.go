package idemgrpc

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/pgidem/idempotency/pgidem/internal/rpc"
)

// A recorder is the handler's stream. It holds metadata back until the transaction has
// ended, and so sees none of what outer interceptors set.
type recorder struct {
	method string

	mu             sync.Mutex
	fields         []rpc.Field
	sent, finished bool
}

var errTooLate = status.Error(codes.Internal, "idemgrpc: metadata was set after SendHeader, or after the handler returned")

// in returns the handler's context. Its stream is the real one until the call has a transaction.
func (r *recorder) in(ctx context.Context) context.Context {
	recorded := grpc.NewContextWithServerTransportStream(ctx, r)
	if rpc.InTx(ctx) {
		return recorded
	}
	return switchingContext{ctx, recorded}
}

type switchingContext struct {
	context.Context
	recorded context.Context
}

func (c switchingContext) Value(key any) any {
	if rpc.InTx(c.Context) {
		return c.recorded.Value(key)
	}
	return c.Context.Value(key)
}

func (r *recorder) Method() string                  { return r.method }
func (r *recorder) SetHeader(md metadata.MD) error  { return r.add(md, false, false) }
func (r *recorder) SendHeader(md metadata.MD) error { return r.add(md, false, true) }
func (r *recorder) SetTrailer(md metadata.MD) error { return r.add(md, true, false) }

func (r *recorder) add(md metadata.MD, trailer, last bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.finished || r.sent && !trailer {
		return errTooLate
	}
	r.sent = r.sent || last
	for _, name := range slices.Sorted(maps.Keys(md)) {
		r.fields = append(r.fields, rpc.Field{Name: strings.ToLower(name), Values: slices.Clone(md[name]), Trailer: trailer})
	}
	return nil
}

func (r *recorder) finish() []rpc.Field {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.finished = true
	return r.fields
}

// send adds fields to the metadata of the real stream. A unit test may have none.
func send(ctx context.Context, fields []rpc.Field) error {
	if len(fields) == 0 || grpc.ServerTransportStreamFromContext(ctx) == nil {
		return nil
	}
	header, trailer := metadata.MD{}, metadata.MD{}
	for _, field := range fields {
		if field.Trailer {
			trailer.Append(field.Name, field.Values...)
		} else {
			header.Append(field.Name, field.Values...)
		}
	}
	return errors.Join(grpc.SetHeader(ctx, header), grpc.SetTrailer(ctx, trailer))
}
