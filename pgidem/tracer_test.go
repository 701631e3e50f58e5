package pgidem_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// queries notes the statements that are sent outside batches.
type queries struct{ sent []string }

func (q *queries) TraceQueryStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	q.sent = append(q.sent, data.SQL)
	return ctx
}

func (*queries) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestTracerSeesAHandlersStatementsAsTheyWereSent(t *testing.T) {
	t.Parallel()
	var traced queries
	pool := testdb.New(t, testdb.Conns(1), func(config *pgxpool.Config) { config.ConnConfig.Tracer = &traced })
	db := pgidem.NewDB(pool)
	const insert = "INSERT INTO orders (item) VALUES ($1)"
	for range 2 { // the second has its savepoint sent ahead
		traced.sent = nil
		testdb.Must(t, behaviour.Serve(t.Context(), idemhttp.Middleware, pool, func(ctx context.Context) error {
			return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
				_, err := tx.Exec(ctx, insert, "tea")
				return err
			})
		}))
	}
	testdb.Equal(t, "statements", traced.sent, []string{insert})
}
