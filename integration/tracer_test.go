//go:build unix

package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pgidem/idempotency/internal/behaviour"
	"github.com/pgidem/idempotency/internal/testdb"
	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/idemhttp"
)

// A fuse is a tracer that panics at each of its calls from the nth on.
type fuse struct{ left *int }

type fuseKey struct{}

func (fuse) burn(ctx context.Context) context.Context {
	if f, ok := ctx.Value(fuseKey{}).(fuse); ok {
		if *f.left--; *f.left < 0 {
			panic(f)
		}
	}
	return ctx
}

func (f fuse) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return f.burn(ctx)
}

func (f fuse) TraceBatchStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	return f.burn(ctx)
}

func (f fuse) TraceQueryEnd(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryEndData) { f.burn(ctx) }

func (f fuse) TraceBatchEnd(ctx context.Context, _ *pgx.Conn, _ pgx.TraceBatchEndData) { f.burn(ctx) }

func (f fuse) TraceBatchQuery(ctx context.Context, _ *pgx.Conn, _ pgx.TraceBatchQueryData) {
	f.burn(ctx)
}

// A wrapper hides pgx's driver, as those that trace database/sql do.
type wrapper struct{ driver.Connector }

func (w wrapper) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := w.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return struct{ *stdlib.Conn }{conn.(*stdlib.Conn)}, nil
}

func TestATracersPanicComesOutInTheCaller(t *testing.T) {
	t.Parallel()
	connString := testdb.URL(t)
	admin := testdb.Connect(t, connString)
	pool := testdb.Connect(t, connString, testdb.Conns(2), func(c *pgxpool.Config) { c.ConnConfig.Tracer = fuse{} })
	onSQL := stdlib.OpenDB(*pool.Config().ConnConfig)
	wrapped := sql.OpenDB(wrapper{stdlib.GetConnector(*pool.Config().ConnConfig)})
	onSQL.SetMaxOpenConns(2)
	wrapped.SetMaxOpenConns(2)
	for name, serve := range map[string]func(context.Context, func(context.Context) error) error{
		"pgx": func(ctx context.Context, fn func(context.Context) error) error {
			return behaviour.Serve(ctx, idemhttp.Middleware, pool, fn)
		},
		"stdlib": func(ctx context.Context, fn func(context.Context) error) error {
			return behaviour.Serve(ctx, idemhttp.MiddlewareSQL, onSQL, fn)
		},
		"wrapped": func(ctx context.Context, fn func(context.Context) error) error {
			return behaviour.Serve(ctx, idemhttp.MiddlewareSQL, wrapped, fn)
		},
	} {
		for calls, panicked := 0, true; panicked; calls++ {
			what, left := fmt.Sprintf("%s, call %d", name, calls), calls
			testdb.Exec(t, admin, "TRUNCATE pgidem.keys")
			outcome := errors.New("the handler has not run")
			func() {
				defer func() { panicked = recover() != nil }()
				err := serve(context.WithValue(t.Context(), fuseKey{}, fuse{&left}), func(ctx context.Context) error {
					return pgidem.AfterAttempt(ctx, func(_ context.Context, ended error) { outcome = ended })
				})
				testdb.Is(t, err, nil)
			}()
			testdb.Equal(t, what+": it has panicked", panicked, left < 0)
			testdb.Eventually(t, what+": no connection or lock is left", func() bool {
				return int(pool.Stat().AcquiredConns())+onSQL.Stats().InUse+wrapped.Stats().InUse+testdb.Locks(t, admin) == 0
			})
			if committed := testdb.Value[bool](t, admin, "SELECT count(*) > 0 FROM pgidem.keys"); !errors.Is(outcome, pgidem.ErrOutcomeUnknown) {
				testdb.Equal(t, what+": the outcome says that it has committed", outcome == nil, committed)
			}
		}
	}
	testdb.Must(t, errors.Join(onSQL.Close(), wrapped.Close()))
}
