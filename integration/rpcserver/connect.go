//go:build unix

package main

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"

	"connectrpc.com/connect"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/pgidem/idempotency/integration/server"
	"github.com/pgidem/idempotency/pgidem/idemconnect"
)

func addConnect(s *server.Server) error {
	cfg := idemconnect.Config{Scope: s.Scope, Options: s.Options, Logger: slog.New(slog.DiscardHandler)}
	onPgx, err := idemconnect.Interceptor(s.Pool, cfg)
	if err != nil {
		return err
	}
	onSQL, err := idemconnect.InterceptorSQL(s.SQL, cfg)
	if err != nil {
		return err
	}
	return errors.Join(serveConnect(s, "RPC: Connect", onPgx, s.ViaDB), serveConnect(s, "RPC: Connect on SQL", onSQL, s.ViaSQL))
}

func serveConnect(s *server.Server, way string, interceptor connect.Interceptor, query server.Query) error {
	create := connect.NewUnaryHandlerSimple(method, func(ctx context.Context, _ *message) (*message, error) {
		body, err := s.Work(ctx, query)
		return wrapperspb.String(body), err
	}, connect.WithInterceptors(interceptor), connect.WithCompressMinBytes(1<<10))
	address, err := listen(func(listener net.Listener) error {
		return http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			create.ServeHTTP(w, r.WithContext(server.WithHeader(r.Context(), r.Header)))
		}))
	})
	if err != nil {
		return err
	}

	client := connect.NewClient[message, message](s.Client, "http://"+address+method)
	s.Ways[way] = relay(func(ctx context.Context, header http.Header, body *message) (got reply, err error) {
		request := connect.NewRequest(body)
		for _, name := range server.Headers {
			request.Header().Set(name, header.Get(name))
		}
		response, err := client.CallUnary(ctx, request)
		if err == nil {
			return reply{body: response.Msg.GetValue(), replayed: response.Header().Get("Idempotent-Replayed") != ""}, nil
		}
		if failure, ok := errors.AsType[*connect.Error](err); ok && len(failure.Details()) > 0 {
			detail, _ := failure.Details()[0].Value() // nil gives a 500
			got.info, _ = detail.(*errdetails.ErrorInfo)
		}
		return got, err
	})
	return nil
}
