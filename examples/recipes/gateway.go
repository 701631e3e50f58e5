package recipes

import (
	"context"
	"fmt"
	"math"
	"net/http"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	shopgw "github.com/pgidem/idempotency/examples/recipes/shopgw"
	"github.com/pgidem/idempotency/examples/rpc/shoppb"
)

// endpointMux returns a gateway for a gRPC server that has idemgrpc's interceptor.
func endpointMux() *runtime.ServeMux {
	return runtime.NewServeMux(
		// A header matcher would drop a key that is not ASCII, and the call would run without one.
		runtime.WithMetadata(func(_ context.Context, r *http.Request) metadata.MD {
			return metadata.MD{"idempotency-key": r.Header.Values("Idempotency-Key")}
		}),
		runtime.WithOutgoingHeaderMatcher(func(name string) (string, bool) {
			if name == "idempotent-replayed" {
				return name, true
			}
			return runtime.MetadataHeaderPrefix + name, true
		}),
		runtime.WithErrorHandler(withRetryAfter),
	)
}

func withRetryAfter(ctx context.Context, mux *runtime.ServeMux, m runtime.Marshaler, w http.ResponseWriter, r *http.Request, err error) {
	for _, detail := range status.Convert(err).Details() {
		if retry, ok := detail.(*errdetails.RetryInfo); ok {
			w.Header().Set("Retry-After", fmt.Sprintf("%.0f", math.Ceil(retry.GetRetryDelay().AsDuration().Seconds())))
		}
	}
	runtime.DefaultHTTPErrorHandler(ctx, mux, m, w, r, err)
}

// inProcess returns a gateway that calls service directly, past every interceptor.
func inProcess(ctx context.Context, service shoppb.ShopServer, idempotent func(http.Handler) http.Handler) (http.Handler, error) {
	mux := runtime.NewServeMux()
	if err := shopgw.RegisterShopHandlerServer(ctx, mux, service); err != nil {
		return nil, err
	}
	return idempotent(mux), nil
}
