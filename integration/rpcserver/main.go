//go:build unix

// Rpcserver is the server process of the fault tests, with the interceptors as further
// ways in. Each relays a request as a real call to a listener of its own. It is a module so
// that gRPC, Connect and protobuf stay out of the root one.
package main

import (
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"os"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/pgidem/idempotency/integration/server"
)

// All the ways serve this method, and so share their keys.
const method = "/faults.Orders/Create"

type message = wrapperspb.StringValue

func main() {
	s, err := server.New(os.Getenv(server.Env))
	if err == nil {
		err = errors.Join(addGRPC(s), addConnect(s))
	}
	if err == nil {
		err = s.Serve()
	}
	log.Fatal(err)
}

// listen has serve accept connections on loopback.
func listen(serve func(net.Listener) error) (address string, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	go func() { log.Fatal(serve(listener)) }()
	return listener.Addr().String(), nil
}

type reply struct {
	body     string
	replayed bool
	// info is the detail of an error.
	info *errdetails.ErrorInfo
}

// relay makes a call for a request, and answers as the middleware would.
func relay(call func(context.Context, http.Header, *message) (reply, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		var got reply
		if err == nil {
			got, err = call(r.Context(), r.Header, wrapperspb.String(string(body)))
		}
		switch {
		case err == nil:
			if got.replayed {
				w.Header().Set("Idempotent-Replayed", "true")
			}
			w.WriteHeader(http.StatusCreated)
			_, _ = io.WriteString(w, got.body)
		case got.info.GetReason() == "IDEMPOTENCY_KEY_IN_FLIGHT":
			http.Error(w, "idempotency_key_in_flight", http.StatusConflict)
		case got.info.GetReason() == "UNAVAILABLE":
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		default:
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}
}
