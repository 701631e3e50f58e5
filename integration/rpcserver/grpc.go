//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/pgidem/idemgrpc"
)

func addGRPC(s *server.Server) error {
	cfg := idemgrpc.Config{Scope: s.Scope, Options: s.Options, Logger: slog.New(slog.DiscardHandler)}
	onPgx, err := idemgrpc.Interceptor(s.Pool, cfg)
	if err != nil {
		return err
	}
	onSQL, err := idemgrpc.InterceptorSQL(s.SQL, cfg)
	if err != nil {
		return err
	}
	return errors.Join(serveGRPC(s, "RPC: gRPC", onPgx, s.ViaDB), serveGRPC(s, "RPC: gRPC on SQL", onSQL, s.ViaSQL))
}

func serveGRPC(s *server.Server, way string, interceptor grpc.UnaryServerInterceptor, query server.Query) error {
	create := func(_ any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
		request, header := &message{}, http.Header{}
		if err := decode(request); err != nil {
			return nil, err
		}
		for _, name := range server.Headers {
			header[http.CanonicalHeaderKey(name)] = metadata.ValueFromIncomingContext(ctx, name)
		}
		return intercept(server.WithHeader(ctx, header), request, &grpc.UnaryServerInfo{FullMethod: method}, func(ctx context.Context, _ any) (any, error) {
			body, err := s.Work(ctx, query)
			return wrapperspb.String(body), err
		})
	}
	service := grpc.NewServer(grpc.UnaryInterceptor(interceptor))
	service.RegisterService(&grpc.ServiceDesc{ServiceName: "faults.Orders", Methods: []grpc.MethodDesc{{MethodName: "Create", Handler: create}}}, nil)
	address, err := listen(service.Serve)
	if err != nil {
		return err
	}
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithIdleTimeout(0), grpc.WithNoProxy())
	if err != nil {
		return err
	}
	// The connection's goroutines must be there when the checker first counts.
	if err := conn.Invoke(context.Background(), "/faults.Orders/None", &message{}, &message{}); status.Code(err) != codes.Unimplemented {
		return fmt.Errorf("connect to the gRPC server: %w", err)
	}

	s.Ways[way] = relay(func(ctx context.Context, header http.Header, request *message) (got reply, err error) {
		sent, received, response := metadata.MD{}, metadata.MD{}, &message{}
		for _, name := range server.Headers {
			sent.Set(name, header.Values(name)...)
		}
		err = conn.Invoke(metadata.NewOutgoingContext(ctx, sent), method, request, response, grpc.Header(&received))
		if details := status.Convert(err).Details(); len(details) > 0 {
			got.info, _ = details[0].(*errdetails.ErrorInfo)
		}
		got.body, got.replayed = response.GetValue(), len(received.Get("idempotent-replayed")) > 0
		return got, err
	})
	return nil
}
