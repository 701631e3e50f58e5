package recipes

import (
	"context"
	"net/http"

	"github.com/99designs/gqlgen/graphql"
	"github.com/99designs/gqlgen/graphql/handler"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// rollBackOnErrors is for the AroundResponses of a gqlgen server. AroundOperations would miss
// the errors that come before an operation, some of which are sent with a 200.
func rollBackOnErrors(ctx context.Context, next graphql.ResponseHandler) *graphql.Response {
	response := next(ctx)
	_, hasKey := idemhttp.Key(ctx) // with none there is no transaction, and partial results stay
	if hasKey && response != nil && len(response.Errors) > 0 && idemhttp.SetFate(ctx, idemhttp.RollBack) == nil {
		response.Data = nil // it would tell of work that is undone
	}
	return response
}

// graphQL returns the handler for a gqlgen server.
func graphQL(pool *pgxpool.Pool, server *handler.Server, tenant func(*http.Request) (string, error)) (http.Handler, error) {
	server.AroundResponses(rollBackOnErrors)
	idempotent, err := idemhttp.Middleware(pool, idemhttp.Config{Scope: tenant})
	if err != nil {
		return nil, err
	}
	return idempotent(server), nil
}
